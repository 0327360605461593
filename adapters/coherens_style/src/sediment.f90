!> Suspended matter: it comes with the rivers, settles into a store on the bed, and is stirred up by currents and waves.
module sediment
   use config, only: config_t
   use constants, only: dp, gravity, nz, pi, water_density
   use grid, only: cell_t, grid_t, west, east, south, north
   use rivers, only: rivers_t
   use state, only: state_t
   use transport, only: flow_t, advect, mix_column
   use weather, only: weather_t
   implicit none
   private
   public :: step_sediment

   real(dp), parameter :: wave_friction = 0.01_dp

contains

   pure subroutine step_sediment(cfg, g, river, now, flow, bed_stress, s)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t), intent(in) :: river
      type(weather_t), intent(in) :: now
      type(flow_t), intent(in) :: flow
      real(dp), intent(in) :: bed_stress(size(g%cells))
      type(state_t), intent(inout) :: s
      real(dp), allocatable :: amount(:, :)
      real(dp) :: rise(nz - 1), stress, eroded
      integer :: c

      allocate (amount(nz, size(g%cells)))
      call advect(g, river, flow, cfg%river_tsm, s%tsm, amount)
      do c = 1, size(g%cells)
         stress = water_density*(bed_stress(c) + wave_stress(g%cells(c), now))
         ! Erosion in proportion to the store: exposed shoals are swept clean, and sheltered deeps fill.
         eroded = max(s%bed(c), 0.0_dp)*min(1.0_dp, &
            cfg%dt*cfg%erosion_rate*max(stress/cfg%critical_stress - 1, 0.0_dp))
         amount(1, c) = amount(1, c) + eroded
         rise = s%w(1:nz - 1, c) - cfg%settling_speed
         call mix_column(flow, c, rise, to_bed=cfg%settling_speed, to_surface=0.0_dp, &
                         amount=amount(:, c), tracer=s%tsm(:, c))
         s%bed(c) = s%bed(c) - eroded + cfg%dt*cfg%settling_speed*s%tsm(1, c)
      end do
   end subroutine step_sediment

   !> The stress of fetch-limited wind waves (the JONSWAP growth laws) on the bed, over the water's density.
   pure real(dp) function wave_stress(cell, now)
      type(cell_t), intent(in) :: cell
      type(weather_t), intent(in) :: now
      real(dp) :: fetch, height, frequency, kh

      wave_stress = 0
      if (now%wind_speed < 0.1_dp) return
      fetch = now%heading(1)**2*cell%fetch(merge(west, east, now%heading(1) > 0)) &
              + now%heading(2)**2*cell%fetch(merge(south, north, now%heading(2) > 0))
      height = 0.0016_dp*now%wind_speed*sqrt(fetch/gravity)
      frequency = 2*pi/0.286_dp*(gravity**2/(now%wind_speed*fetch))**(1.0_dp/3)
      kh = frequency**2*cell%depth/gravity
      if (kh > 10) return
      ! Eckart's approximation to the dispersion relation.
      kh = kh/sqrt(tanh(kh))
      wave_stress = wave_friction/2*(frequency*height/(2*sinh(kh)))**2
   end function wave_stress
end module sediment
