!> The fast mode: the free surface and the depth-integrated current, in short forward-backward steps.
module barotropic
   use config, only: config_t
   use constants, only: dp, gravity
   use grid, only: grid_t, west, east, south, north
   use rivers, only: rivers_t
   use state, only: state_t
   implicit none
   private
   public :: step_barotropic

   !> The slope is taken this far ahead, in steps. That damps the short waves that the 3-D step cannot follow,
   !> and hardly touches a seiche.
   real(dp), parameter :: foresight = 0.2_dp

contains

   !> Covers one 3-D step. The means over it are what the 3-D mode needs to stay consistent with the surface.
   pure subroutine step_barotropic(cfg, g, river, forcing, friction, s, mean_transport, mean_slope)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      real(dp), intent(in) :: forcing(size(g%faces))   !< m2/s2
      real(dp), intent(in) :: friction(size(g%faces))  !< 1/s
      type(state_t), intent(inout) :: s
      real(dp), intent(out) :: mean_transport(size(g%faces)), mean_slope(size(g%faces))
      real(dp) :: level(size(g%cells)), retained(size(g%faces)), rise, slope, depth, turning, per_dx
      integer :: step, c, f

      per_dx = 1/g%dx
      retained = 1/(1 + cfg%dt_barotropic*friction)
      mean_transport = 0
      mean_slope = 0
      do step = 1, cfg%substeps
         mean_transport = mean_transport + s%transport(1:)
         do c = 1, size(g%cells)
            associate (q => s%transport, faces => g%cells(c)%faces)
               rise = cfg%dt_barotropic*(river%inflow(c) - river%outflow(c) &
                  + (q(faces(west)) - q(faces(east)) + q(faces(south)) - q(faces(north)))*per_dx)
            end associate
            s%zeta(c) = s%zeta(c) + rise
            level(c) = s%zeta(c) + foresight*rise
         end do
         ! In place, so that v turns with the new u: inertial oscillations then neither grow nor decay.
         do f = 1, size(g%faces)
            associate (face => g%faces(f))
               slope = (level(face%ahead) - level(face%behind))*per_dx
               depth = face%depth + (level(face%ahead) + level(face%behind))/2
               turning = cfg%coriolis*sum(face%turn_transport*s%transport(face%across))
            end associate
            s%transport(f) = retained(f)*( &
               s%transport(f) + cfg%dt_barotropic*(forcing(f) + turning - gravity*depth*slope))
            mean_slope(f) = mean_slope(f) + slope
         end do
      end do
      mean_transport = mean_transport/cfg%substeps
      mean_slope = mean_slope/cfg%substeps
   end subroutine step_barotropic
end module barotropic
