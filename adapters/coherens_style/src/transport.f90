!> Conservative, positive-definite transport of a tracer: limited second-order fluxes between the columns, then
!> implicit advection, settling and mixing within each. Amounts are per square metre of lake.
module transport
   use column, only: solve_column
   use constants, only: dp, nz
   use grid, only: grid_t, west, east, south, north
   use rivers, only: rivers_t
   implicit none
   private
   public :: flow_t, empty_flow, is_transportable, advect, mix_column

   !> How the water moved during one step.
   type :: flow_t
      real(dp) :: dt
      real(dp), allocatable :: old_dz(:), dz(:)   !< (cell) layer thickness before and after
      real(dp), allocatable :: flux(:, :)         !< (nz, 0:face) m2/s
      real(dp), allocatable :: diffusivity(:, :)  !< (nz - 1, cell) m2/s
   end type flow_t

contains

   pure function empty_flow(g, dt) result(flow)
      type(grid_t), intent(in) :: g
      real(dp), intent(in) :: dt
      type(flow_t) :: flow

      flow%dt = dt
      associate (cells => size(g%cells), faces => size(g%faces))
         allocate (flow%old_dz(cells), flow%dz(cells), flow%flux(nz, 0:faces), flow%diffusivity(nz - 1, cells))
      end associate
   end function empty_flow

   !> A face's value is at most 3/2 of its upstream cell's, so tracers stay positive while no cell loses more than
   !> 2/3 of its water in a step. False for a dry cell and for a flow that is not finite, too.
   pure logical function is_transportable(g, river, flow)
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      type(flow_t), intent(in) :: flow
      real(dp) :: leaving(nz)
      integer :: c

      do c = 1, size(g%cells)
         associate (faces => g%cells(c)%faces)
            leaving = max(flow%flux(:, faces(east)), 0.0_dp) - min(flow%flux(:, faces(west)), 0.0_dp) &
                      + max(flow%flux(:, faces(north)), 0.0_dp) - min(flow%flux(:, faces(south)), 0.0_dp)
         end associate
         is_transportable = flow%dz(c) > 0 &
            .and. all(leaving < (flow%old_dz(c)/flow%dt - river%outflow(c)/nz)*g%dx*2/3)
         if (.not. is_transportable) return
      end do
      is_transportable = .true.
   end function is_transportable

   !> The amount in each layer after the exchange with neighbours and rivers.
   pure subroutine advect(g, river, flow, river_value, tracer, amount)
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      type(flow_t), intent(in) :: flow
      real(dp), intent(in) :: river_value, tracer(nz, size(g%cells))
      real(dp), intent(out) :: amount(nz, size(g%cells))
      real(dp) :: jump(nz), from_behind(nz), from_ahead(nz), moved(nz)
      integer :: c, f

      do c = 1, size(g%cells)
         amount(:, c) = tracer(:, c)*(flow%old_dz(c) - flow%dt*river%outflow(c)/nz) &
                        + river_value*flow%dt*river%inflow(c)/nz
      end do
      do f = 1, size(g%faces)
         associate (face => g%faces(f), a => g%faces(f)%ahead, b => g%faces(f)%behind)
            jump = tracer(:, a) - tracer(:, b)
            from_behind = tracer(:, b) + minmod(jump, tracer(:, b) - tracer(:, face%far_behind))/2
            from_ahead = tracer(:, a) - minmod(jump, tracer(:, face%far_ahead) - tracer(:, a))/2
            moved = (flow%dt/g%dx)*(max(flow%flux(:, f), 0.0_dp)*from_behind + min(flow%flux(:, f), 0.0_dp)*from_ahead)
            amount(:, b) = amount(:, b) - moved
            amount(:, a) = amount(:, a) + moved
         end associate
      end do
   end subroutine advect

   !> Turns the amounts in cell `c` into new values. The bed and the surface take up the tracer at the speeds given.
   pure subroutine mix_column(flow, c, rise, to_bed, to_surface, amount, tracer)
      type(flow_t), intent(in) :: flow
      integer, intent(in) :: c
      real(dp), intent(in) :: rise(nz - 1), to_bed, to_surface, amount(nz)
      real(dp), intent(out) :: tracer(nz)
      real(dp) :: capacity(nz), exchange(nz - 1), up(nz - 1), down(nz - 1)

      ! Central differences where mixing is strong enough to keep them positive, and upwind ones elsewhere.
      exchange = max(flow%diffusivity(:, c)*(1/flow%dz(c)), abs(rise)/2)
      up = flow%dt*(exchange + rise/2)
      down = flow%dt*(exchange - rise/2)
      capacity = flow%dz(c)
      capacity(1) = capacity(1) + flow%dt*to_bed
      capacity(nz) = capacity(nz) + flow%dt*to_surface
      call solve_column(nz, capacity, up, down, amount, tracer)
   end subroutine mix_column

   elemental real(dp) function minmod(a, b)
      real(dp), intent(in) :: a, b

      minmod = max(min(a, b), min(max(a, b), 0.0_dp))
   end function minmod
end module transport
