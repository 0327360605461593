!> The syntax of `defruns` and of the central input file: `KEY = v1,v2` in any case, with `!` comments.
module input_file
   use, intrinsic :: ieee_arithmetic, only: ieee_is_finite
   use constants, only: dp
   use errlog, only: abort_run
   implicit none
   private
   public :: input_t, read_title, read_input

   integer, parameter :: longest_title = 20

   type :: entry_t
      character(:), allocatable :: key, text
      logical :: used = .false.
   end type entry_t

   type :: input_t
      character(:), allocatable :: path
      type(entry_t), allocatable :: entries(:)
   contains
      procedure :: text => get_text, number => get_number, amount => get_amount
      procedure :: whole => get_whole, wholes => get_wholes, refuse_unused
   end type input_t

contains

   function read_title() result(title)
      character(:), allocatable :: title, line
      integer :: unit, comma

      unit = open_text('defruns')
      if (.not. next_line(unit, line)) call abort_run('defruns is empty')
      close (unit)
      comma = index(line, ',')
      if (comma < 2 .or. index(upper(line), ',R,') /= comma) call abort_run("defruns must read 'title,R,'")
      title = trim(line(:comma - 1))
      if (len(title) > longest_title) call abort_run('defruns: the title has more than 20 characters')
   end function read_title

   function read_input(path) result(input)
      character(*), intent(in) :: path
      type(input_t) :: input
      type(entry_t) :: new
      character(:), allocatable :: line
      integer :: unit, equals

      input%path = path
      allocate (input%entries(0))
      unit = open_text(path)
      do while (next_line(unit, line))
         equals = index(line, '=')
         if (equals < 2) call abort_run(path//": '"//line//"' is not of the form KEY = value")
         new%key = upper(trim(line(:equals - 1)))
         new%text = trim(adjustl(line(equals + 1:)))
         if (position(input, new%key) > 0) call abort_run(path//': '//new%key//' is given twice')
         input%entries = [input%entries, new]
      end do
      close (unit)
   end function read_input

   function get_text(input, key) result(text)
      class(input_t), intent(inout) :: input
      character(*), intent(in) :: key
      character(:), allocatable :: text
      integer :: at

      at = position(input, key)
      if (at == 0) call abort_run(input%path//': '//key//' is missing')
      input%entries(at)%used = .true.
      text = input%entries(at)%text
   end function get_text

   real(dp) function get_number(input, key) result(number)
      class(input_t), intent(inout) :: input
      character(*), intent(in) :: key
      character(:), allocatable :: text
      integer :: status

      text = input%text(key)
      read (text, *, iostat=status) number
      ! A list-directed read would take '1,5' for 1.
      if (status == 0 .and. verify(text, '0123456789+-.eEdD') == 0) then
         if (ieee_is_finite(number)) return
      end if
      call abort_run(input%path//': '//key//" must be a number, not '"//text//"'")
   end function get_number

   !> A number that cannot be negative.
   real(dp) function get_amount(input, key) result(amount)
      class(input_t), intent(inout) :: input
      character(*), intent(in) :: key

      amount = input%number(key)
      if (amount < 0) call abort_run(input%path//': '//key//' must not be negative')
   end function get_amount

   integer function get_whole(input, key) result(whole)
      class(input_t), intent(inout) :: input
      character(*), intent(in) :: key

      associate (values => input%wholes(key))
         if (size(values) /= 1) call abort_run(input%path//': '//key//' takes one value')
         whole = values(1)
      end associate
   end function get_whole

   function get_wholes(input, key) result(values)
      class(input_t), intent(inout) :: input
      character(*), intent(in) :: key
      integer, allocatable :: values(:)
      character(:), allocatable :: text
      integer :: i, status

      text = input%text(key)
      allocate (values(1 + count([(text(i:i) == ',', i=1, len(text))])), source=-1)
      read (text, *, iostat=status) values
      if (status /= 0 .or. any(values < 0)) &
         call abort_run(input%path//': '//key//" takes whole numbers from 0 up, not '"//text//"'")
   end function get_wholes

   subroutine refuse_unused(input)
      class(input_t), intent(in) :: input
      integer :: i

      do i = 1, size(input%entries)
         if (.not. input%entries(i)%used) call abort_run(input%path//': unknown key '//input%entries(i)%key)
      end do
   end subroutine refuse_unused

   pure integer function position(input, key)
      type(input_t), intent(in) :: input
      character(*), intent(in) :: key

      do position = size(input%entries), 1, -1
         if (input%entries(position)%key == key) return
      end do
   end function position

   integer function open_text(path) result(unit)
      character(*), intent(in) :: path
      integer :: status

      open (newunit=unit, file=path, status='old', action='read', iostat=status)
      if (status /= 0) call abort_run(path//': cannot open the file')
   end function open_text

   !> Finds the next line that holds more than a comment; false at the end of the file.
   logical function next_line(unit, line) result(found)
      integer, intent(in) :: unit
      character(:), allocatable, intent(out) :: line
      character(4096) :: buffer
      integer :: status

      do
         read (unit, '(a)', iostat=status) buffer
         found = status == 0
         if (.not. found) return
         line = trim(buffer)
         do while (index(line, achar(9)) > 0)
            line(index(line, achar(9)):index(line, achar(9))) = ' '
         end do
         line = trim(adjustl(line(:index(line//'!', '!') - 1)))
         if (len(line) > 0) return
      end do
   end function next_line

   pure function upper(text)
      character(*), intent(in) :: text
      character(len(text)) :: upper
      integer :: i

      upper = text
      do i = 1, len(text)
         if (lge(text(i:i), 'a') .and. lle(text(i:i), 'z')) upper(i:i) = achar(iachar(text(i:i)) - 32)
      end do
   end function upper
end module input_file
