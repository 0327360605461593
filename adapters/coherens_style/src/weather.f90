!> Invented weather, uniform over the lake. It depends on the date alone, never on when the run began.
module weather
   use config, only: config_t
   use constants, only: dp, i8, day, degree, pi, water_density
   implicit none
   private
   public :: weather_t, weather_at

   real(dp), parameter :: air_density = 1.2_dp, wind_drag = 1.3e-3_dp
   real(dp), parameter :: year = 365.2425_dp*day
   real(dp), parameter :: storm_width = 0.4_dp*day

   type :: weather_t
      real(dp) :: wind_speed
      real(dp) :: heading(2)  !< unit vector, east and north, along which the wind blows
      real(dp) :: stress(2)   !< wind stress over the water's density, m2/s2
      real(dp) :: sunlight    !< W/m2 that enter the water
      real(dp) :: air_temp
   end type weather_t

contains

   pure function weather_at(cfg, time) result(now)
      type(config_t), intent(in) :: cfg
      integer(i8), intent(in) :: time
      type(weather_t) :: now
      real(dp) :: t, declination, hour_angle

      t = real(time, dp)/1000
      call set_wind(now, cfg, t - cfg%wind_delay)

      declination = 23.44_dp*degree*cos(2*pi*(t - 171.5_dp*day)/year)
      hour_angle = 2*pi*t/day - pi + cfg%longitude
      now%sunlight = cfg%sunlight*max(0.0_dp, &
         sin(cfg%latitude)*sin(declination) + cos(cfg%latitude)*cos(declination)*cos(hour_angle))
      ! The air is warmest a month after the solstice, and three hours after noon.
      now%air_temp = cfg%air_temp + cfg%air_temp_swing*(cos(2*pi*(t - 202*day)/year) + cos(hour_angle - pi/4)/4)
   end function weather_at

   !> The periods share no small multiple, so the wind does not repeat itself within a season.
   pure subroutine set_wind(now, cfg, t)
      type(weather_t), intent(inout) :: now
      type(config_t), intent(in) :: cfg
      real(dp), intent(in) :: t
      real(dp) :: since_storm, storm, origin

      since_storm = modulo(t + cfg%storm_interval/2, cfg%storm_interval) - cfg%storm_interval/2
      storm = cfg%storm_speed*(1 + 0.15_dp*wave(23.0_dp))*exp(-(since_storm/storm_width)**2/2)
      now%wind_speed = storm + cfg%wind_speed*max(0.0_dp, &
         1 + cfg%wind_variability*(0.3_dp*wave(3.7_dp) + 0.2_dp*wave(1.6_dp)))
      origin = cfg%wind_direction + cfg%wind_variability*(60*wave(5.9_dp) + 25*wave(2.3_dp))*degree
      now%heading = -[sin(origin), cos(origin)]
      now%stress = air_density/water_density*wind_drag*now%wind_speed**2*now%heading

   contains

      pure real(dp) function wave(period_in_days)
         real(dp), intent(in) :: period_in_days

         wave = sin(2*pi*t/(period_in_days*day))
      end function wave
   end subroutine set_wind
end module weather
