!> The momentum equations, split into the 3-D mode here and the fast barotropic mode.
module currents
   use barotropic, only: step_barotropic
   use column, only: solve_column
   use config, only: config_t
   use constants, only: dp, gravity, nz, von_karman
   use density, only: add_baroclinic_gradient
   use grid, only: grid_t, west, east, south, north
   use rivers, only: rivers_t
   use state, only: state_t, face_depths
   use weather, only: weather_t
   implicit none
   private
   public :: drag_coefficient, bed_stresses, step_currents

contains

   !> From a logarithmic profile up to the middle of the lowest layer. A bed without roughness is free of friction.
   elemental real(dp) function drag_coefficient(cfg, depth)
      type(config_t), intent(in) :: cfg
      real(dp), intent(in) :: depth

      drag_coefficient = 0
      if (cfg%bed_roughness > 0) drag_coefficient = (von_karman/log(1 + depth/(2*nz)/cfg%bed_roughness))**2
   end function drag_coefficient

   !> The current's stress on the bed of each cell, over the water's density.
   pure function bed_stresses(g, s, drag) result(stress)
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      real(dp), intent(in) :: drag(size(g%faces))
      real(dp) :: stress(size(g%cells)), on_face(0:size(g%faces))
      integer :: c

      on_face(0) = 0
      on_face(1:) = drag*s%velocity(1, 1:)**2
      do c = 1, size(g%cells)
         stress(c) = sum(on_face(g%cells(c)%faces))/2
      end do
   end function bed_stresses

   pure subroutine step_currents(cfg, g, river, now, drag, buoyancy, diffusivity, s, flux)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      type(weather_t), intent(in) :: now
      real(dp), intent(in) :: drag(size(g%faces)), buoyancy(nz, size(g%cells)), diffusivity(nz - 1, size(g%cells))
      type(state_t), intent(inout) :: s
      real(dp), intent(out) :: flux(nz, 0:size(g%faces))  !< each layer's transport during the step, m2/s
      real(dp), dimension(size(g%faces)) :: depth, resistance, forcing, mean_transport, mean_slope
      real(dp), allocatable :: acceleration(:, :)
      real(dp) :: u(nz), capacity(nz), content(nz), exchange(nz - 1), dz
      integer :: f

      allocate (acceleration(nz, size(g%faces)))
      depth = face_depths(g, s)
      call advect_momentum(cfg, g, s, depth, acceleration)
      call add_baroclinic_gradient(g, s, buoyancy, acceleration)
      do f = 1, size(g%faces)
         associate (face => g%faces(f), at_bed => s%velocity(1, f))
            resistance(f) = drag(f)*sqrt(at_bed**2 + (sum(s%velocity(1, face%across))/4)**2)
            ! The fast mode applies friction to the mean current itself, and takes only the remainder from here.
            forcing(f) = depth(f)*sum(acceleration(:, f))/nz + now%stress(face%axis) &
                         - resistance(f)*(at_bed - s%transport(f)/depth(f))
         end associate
      end do

      call step_barotropic(cfg, g, river, forcing, resistance/depth, s, mean_transport, mean_slope)

      depth = face_depths(g, s)
      flux(:, 0) = 0
      ! In place, for the same reason as in the fast mode.
      do f = 1, size(g%faces)
         associate (face => g%faces(f), across => g%faces(f)%across, turn => cfg%coriolis*g%faces(f)%turn_velocity)
            dz = depth(f)/nz
            content = s%velocity(:, f) + cfg%dt*(acceleration(:, f) - gravity*mean_slope(f) &
               + turn(1)*s%velocity(:, across(1)) + turn(2)*s%velocity(:, across(2)) &
               + turn(3)*s%velocity(:, across(3)) + turn(4)*s%velocity(:, across(4)))
            content(nz) = content(nz) + cfg%dt*now%stress(face%axis)/dz
            exchange = (diffusivity(:, face%behind) + diffusivity(:, face%ahead))*(cfg%dt/(2*dz**2))
         end associate
         capacity = 1
         capacity(1) = 1 + cfg%dt*resistance(f)/dz
         call solve_column(nz, capacity, exchange, exchange, content, u)
         ! The 3-D mode gives the profile's shape, and the fast mode its mean.
         u = u - sum(u)/nz
         s%velocity(:, f) = u + s%transport(f)/depth(f)
         flux(:, f) = u*dz + mean_transport(f)/nz
      end do
      call set_vertical_velocity(g, flux, s%w)
   end subroutine step_currents

   !> Upwind advection and horizontal viscosity.
   pure subroutine advect_momentum(cfg, g, s, depth, acceleration)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(state_t), intent(in) :: s
      real(dp), intent(in) :: depth(size(g%faces))
      real(dp), intent(out) :: acceleration(nz, size(g%faces))
      real(dp) :: u(nz), v(nz), gain(nz), lift(nz - 1), jump(nz - 1), viscous
      integer :: f

      viscous = cfg%horizontal_viscosity/g%dx
      do f = 1, size(g%faces)
         associate (face => g%faces(f), across => g%faces(f)%across)
            u = s%velocity(:, f)
            v = (s%velocity(:, across(1)) + s%velocity(:, across(2)) &
                 + s%velocity(:, across(3)) + s%velocity(:, across(4)))/4
            gain = (1/g%dx)*((viscous + max(u, 0.0_dp))*(s%velocity(:, face%inline(1)) - u) &
                             + (viscous - min(u, 0.0_dp))*(s%velocity(:, face%inline(2)) - u) &
                             + (viscous + max(v, 0.0_dp))*(s%velocity(:, face%beside(1)) - u) &
                             + (viscous - min(v, 0.0_dp))*(s%velocity(:, face%beside(2)) - u))
            lift = (s%w(1:nz - 1, face%behind) + s%w(1:nz - 1, face%ahead))*(nz/(2*depth(f)))
         end associate
         ! Near the shore in a storm, water can cross more thin layers in a step than an explicit scheme bears.
         lift = max(-0.5_dp/cfg%dt, min(0.5_dp/cfg%dt, lift))
         jump = u(2:) - u(:nz - 1)
         gain(2:) = gain(2:) - max(lift, 0.0_dp)*jump
         gain(:nz - 1) = gain(:nz - 1) - min(lift, 0.0_dp)*jump
         acceleration(:, f) = gain
      end do
   end subroutine advect_momentum

   !> Continuity: the layers of a column swell alike, so what one gains beyond the mean goes to the next.
   pure subroutine set_vertical_velocity(g, flux, w)
      type(grid_t), intent(in) :: g
      real(dp), intent(in) :: flux(nz, 0:size(g%faces))
      real(dp), intent(out) :: w(0:nz, size(g%cells))
      real(dp) :: gain(nz)
      integer :: c, k

      do c = 1, size(g%cells)
         associate (faces => g%cells(c)%faces)
            gain = (flux(:, faces(west)) - flux(:, faces(east)) + flux(:, faces(south)) - flux(:, faces(north)))/g%dx
         end associate
         gain = gain - sum(gain)/nz
         w(0, c) = 0
         do k = 1, nz - 1
            w(k, c) = w(k - 1, c) + gain(k)
         end do
         w(nz, c) = 0
      end do
   end subroutine set_vertical_velocity
end module currents
