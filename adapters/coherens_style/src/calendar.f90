!> Times are whole milliseconds since 2000-01-01 UTC. Integers give a restarted run exactly the same clock.
module calendar
   use constants, only: i8
   use errlog, only: abort_run
   implicit none
   private
   public :: time_length, parse_time, format_time

   integer, parameter :: time_length = 23
   integer(i8), parameter :: ms_per_day = 86400000_i8

contains

   integer(i8) function parse_time(text) result(time)
      character(*), intent(in) :: text
      integer :: year, month, mday, hour, minute, second, ms, status

      time = 0
      read (text, '(i4,5(1x,i2),1x,i3)', iostat=status) year, month, mday, hour, minute, second, ms
      if (status == 0) then
         time = day_number(year, month, mday)*ms_per_day + ((hour*60 + minute)*60 + second)*1000 + ms
         ! The round trip also refuses 30 February and wrong separators.
         if (format_time(time) == text) return
      end if
      call abort_run("'"//text//"' is not a time such as 2009/05/15;12:00:00:000")
   end function parse_time

   pure function format_time(time) result(text)
      integer(i8), intent(in) :: time
      character(time_length) :: text
      integer :: days, ms, year, month

      ms = int(modulo(time, ms_per_day))
      days = int((time - ms)/ms_per_day)
      year = 2001 + floor(days/365.2425)
      do while (day_number(year, 1, 1) > days)
         year = year - 1
      end do
      month = 12
      do while (day_number(year, month, 1) > days)
         month = month - 1
      end do
      write (text, '(i4.4,2("/",i2.2),";",3(i2.2,":"),i3.3)') year, month, days - day_number(year, month, 1) + 1, &
         ms/3600000, mod(ms/60000, 60), mod(ms/1000, 60), mod(ms, 1000)
   end function format_time

   !> Gregorian days since 2000-01-01. Counting years from March puts the leap day last.
   pure integer function day_number(year, month, mday)
      integer, intent(in) :: year, month, mday
      integer :: years

      years = merge(year - 1, year, month < 3)
      day_number = 365*years + years/4 - years/100 + years/400 + (153*modulo(month - 3, 12) + 2)/5 + mday - 730426
   end function day_number
end module calendar
