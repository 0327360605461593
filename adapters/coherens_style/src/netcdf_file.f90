!> A NetCDF file whose every failure aborts the run with the file's name.
module netcdf_file
   use errlog, only: abort_run
   use netcdf
   implicit none
   private
   public :: file_t, open_file, create_file

   type :: file_t
      character(:), allocatable :: path
      integer :: id
   contains
      procedure :: check, variable, length, dimension_id, close => close_file
   end type file_t

contains

   function open_file(path) result(file)
      character(*), intent(in) :: path
      type(file_t) :: file

      file%path = path
      call file%check(nf90_open(path, nf90_nowrite, file%id), 'open')
   end function open_file

   !> A new file in the classic format.
   function create_file(path) result(file)
      character(*), intent(in) :: path
      type(file_t) :: file
      integer :: old_mode

      file%path = path
      call file%check(nf90_create(path, nf90_clobber, file%id), 'create')
      call file%check(nf90_set_fill(file%id, nf90_nofill, old_mode), 'create')
   end function create_file

   subroutine close_file(file)
      class(file_t), intent(in) :: file

      call file%check(nf90_close(file%id), 'close')
   end subroutine close_file

   subroutine check(file, status, subject)
      class(file_t), intent(in) :: file
      integer, intent(in) :: status
      character(*), intent(in) :: subject

      if (status /= nf90_noerr) call abort_run(file%path//': '//trim(subject)//': '//trim(nf90_strerror(status)))
   end subroutine check

   integer function variable(file, name) result(id)
      class(file_t), intent(in) :: file
      character(*), intent(in) :: name

      call file%check(nf90_inq_varid(file%id, name, id), name)
   end function variable

   integer function dimension_id(file, name) result(id)
      class(file_t), intent(in) :: file
      character(*), intent(in) :: name

      call file%check(nf90_inq_dimid(file%id, name, id), name)
   end function dimension_id

   integer function length(file, dimension)
      class(file_t), intent(in) :: file
      character(*), intent(in) :: dimension

      call file%check(nf90_inquire_dimension(file%id, file%dimension_id(dimension), len=length), dimension)
   end function length
end module netcdf_file
