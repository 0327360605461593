!> The C-grid, as lists of wet cells and of the open faces between them.
!>
!> Land costs nothing, and one loop serves both components of the current: a face's velocity points from the cell
!> `behind` it to the cell `ahead`, which is east for the first `u_faces` faces and north for the rest.
!> Face 0 stands for every wall; its velocity stays 0.
module grid
   use constants, only: dp, nz
   use errlog, only: abort_run
   use netcdf, only: nf90_get_var
   use netcdf_file, only: file_t, open_file
   implicit none
   private
   public :: grid_t, cell_t, face_t, read_grid, west, east, south, north

   integer, parameter :: west = 1, east = 2, south = 3, north = 4

   type :: cell_t
      integer :: i, j
      real(dp) :: depth
      integer :: faces(4)    !< west, east, south, north
      real(dp) :: fetch(4)   !< distance to the shore in those directions
   end type cell_t

   type :: face_t
      integer :: i, j
      integer :: axis                   !< 1 for u, 2 for v
      real(dp) :: depth
      integer :: behind, ahead          !< cells
      integer :: far_behind, far_ahead  !< the cells beyond those; at a shore, the same ones again
      integer :: inline(2)              !< the faces behind and ahead
      integer :: beside(2)              !< the parallel faces on either side; at a shore itself, for free slip
      integer :: across(4)              !< the nearest faces of the other component
      !> Weights that turn the velocities or transports of `across` into the Coriolis term, apart from the factor f.
      !> Scaling with the root of the depth keeps that term from doing work over an uneven bed.
      real(dp) :: turn_velocity(4), turn_transport(4)
   end type face_t

   type :: grid_t
      integer :: nx, ny, u_faces
      real(dp) :: dx  !< the side of the square cells
      type(cell_t), allocatable :: cells(:)
      type(face_t), allocatable :: faces(:)
   end type grid_t

contains

   function read_grid(path) result(g)
      character(*), intent(in) :: path
      type(grid_t) :: g
      type(file_t) :: file
      real(dp), allocatable :: depth(:, :), x(:), y(:)
      integer, allocatable :: wet(:, :)

      file = open_file(path)
      g%nx = file%length('nc-1')
      g%ny = file%length('nr-1')
      if (file%length('nz') /= nz) call abort_run(path//': the model is built for another number of layers')
      allocate (depth(g%nx, g%ny), wet(g%nx, g%ny), x(g%nx + 1), y(g%ny + 1))
      call file%check(nf90_get_var(file%id, file%variable('depth'), depth), 'depth')
      call file%check(nf90_get_var(file%id, file%variable('wet'), wet), 'wet')
      call file%check(nf90_get_var(file%id, file%variable('x_u'), x), 'x_u')
      call file%check(nf90_get_var(file%id, file%variable('y_v'), y), 'y_v')
      call file%close()

      g%dx = x(2) - x(1)
      if (.not. all(abs([x(2:) - x(:g%nx), y(2:) - y(:g%ny)] - g%dx) < 1e-6_dp*g%dx)) &
         call abort_run(path//': the cells must be equal squares, in ascending order')
      if (.not. any(wet == 1)) call abort_run(path//': there is no wet cell')
      if (.not. all(depth > 0 .or. wet /= 1)) call abort_run(path//': a wet cell has no depth')
      call connect(g, wet == 1, depth)
   end function read_grid

   subroutine connect(g, wet, depth)
      type(grid_t), intent(inout) :: g
      logical, intent(in) :: wet(:, :)
      real(dp), intent(in) :: depth(:, :)
      ! Numbers by position, with a rim of land so that no look-up leaves the arrays.
      integer, allocatable :: cell(:, :), face(:, :, :)
      integer :: i, j, axis, n

      allocate (cell(-1:g%nx + 2, -1:g%ny + 2), face(-1:g%nx + 2, -1:g%ny + 2, 2), source=0)
      cell(1:g%nx, 1:g%ny) = unpack([(n, n=1, count(wet))], wet, 0)
      n = 0
      do axis = 1, 2
         do j = 1, g%ny
            do i = 1, g%nx
               if (cell(i, j) == 0 .or. merge(cell(i - 1, j), cell(i, j - 1), axis == 1) == 0) cycle
               n = n + 1
               face(i, j, axis) = n
            end do
         end do
         if (axis == 1) g%u_faces = n
      end do

      allocate (g%cells(count(wet)), g%faces(n))
      do j = 1, g%ny
         do i = 1, g%nx
            if (cell(i, j) > 0) g%cells(cell(i, j)) = cell_t(i, j, depth(i, j), &
               faces=[face(i, j, 1), face(i + 1, j, 1), face(i, j, 2), face(i, j + 1, 2)], &
               fetch=[to_shore(cell(i:0:-1, j)), to_shore(cell(i:, j)), &
                      to_shore(cell(i, j:0:-1)), to_shore(cell(i, j:))])
            if (face(i, j, 1) > 0) call describe_face(g%faces(face(i, j, 1)), axis=1, di=1, dj=0)
            if (face(i, j, 2) > 0) call describe_face(g%faces(face(i, j, 2)), axis=2, di=0, dj=1)
         end do
      end do
      call weigh_coriolis(g%faces)

   contains

      pure real(dp) function to_shore(line)
         integer, intent(in) :: line(:)

         to_shore = (findloc(line, 0, dim=1) - 1.5_dp)*g%dx
      end function to_shore

      subroutine describe_face(it, axis, di, dj)
         type(face_t), intent(out) :: it
         integer, intent(in) :: axis, di, dj

         it%i = i
         it%j = j
         it%axis = axis
         it%depth = (depth(i - di, j - dj) + depth(i, j))/2
         it%behind = cell(i - di, j - dj)
         it%ahead = cell(i, j)
         it%far_behind = cell(i - 2*di, j - 2*dj)
         it%far_ahead = cell(i + di, j + dj)
         if (it%far_behind == 0) it%far_behind = it%behind
         if (it%far_ahead == 0) it%far_ahead = it%ahead
         it%inline = [face(i - di, j - dj, axis), face(i + di, j + dj, axis)]
         it%beside = [face(i - dj, j - di, axis), face(i + dj, j + di, axis)]
         where (it%beside == 0) it%beside = face(i, j, axis)
         it%across = [face(i, j, 3 - axis), face(i - di, j - dj, 3 - axis), &
                      face(i + dj, j + di, 3 - axis), face(i - di + dj, j - dj + di, 3 - axis)]
      end subroutine describe_face
   end subroutine connect

   subroutine weigh_coriolis(faces)
      type(face_t), intent(inout) :: faces(:)
      real(dp) :: ratio(4), quarter
      integer :: f

      do f = 1, size(faces)
         associate (face => faces(f))
            ratio = sqrt(faces(merge(face%across, f, face%across > 0))%depth/face%depth)
            quarter = merge(0.25_dp, -0.25_dp, face%axis == 1)
            face%turn_velocity = quarter*ratio
            face%turn_transport = quarter/ratio
         end associate
      end do
   end subroutine weigh_coriolis
end module grid
