!> Reports failure as COHERENS does: the exit status is always 0, and only a clean run removes `title.errlog`.
module errlog
   use, intrinsic :: iso_fortran_env, only: error_unit
   implicit none
   private
   public :: open_errlog, delete_errlog, abort_run

   integer :: log_unit
   logical :: is_open = .false.

contains

   !> The log exists from the start, so that a run that is killed leaves it too.
   subroutine open_errlog(title)
      character(*), intent(in) :: title

      open (newunit=log_unit, file=title//'.errlog', status='replace', action='write')
      is_open = .true.
   end subroutine open_errlog

   subroutine delete_errlog()
      close (log_unit, status='delete')
      is_open = .false.
   end subroutine delete_errlog

   subroutine abort_run(reason)
      character(*), intent(in) :: reason

      ! Until defruns has been read there is no title, and the program's name stands in.
      if (.not. is_open) call open_errlog('lake')
      write (log_unit, '(a)') reason
      write (error_unit, '(a)') reason
      stop
   end subroutine abort_run
end module errlog
