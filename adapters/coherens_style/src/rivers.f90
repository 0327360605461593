!> Rivers enter at the southern and the eastern tip of the lake, over the whole depth of one cell each.
!> The outlet at the northern tip is regulated to release what they bring.
module rivers
   use config, only: config_t
   use constants, only: dp
   use grid, only: grid_t
   implicit none
   private
   public :: rivers_t, place_rivers

   type :: rivers_t
      real(dp), allocatable :: inflow(:), outflow(:)  !< (cell) discharge over the cell's area, m/s
   end type rivers_t

contains

   pure function place_rivers(cfg, g) result(river)
      type(config_t), intent(in) :: cfg
      type(grid_t), intent(in) :: g
      type(rivers_t) :: river

      allocate (river%inflow(size(g%cells)), river%outflow(size(g%cells)))
      river%inflow(:) = (cfg%south_discharge*at_tip(-g%cells%j) + cfg%east_discharge*at_tip(g%cells%i))/g%dx**2
      river%outflow(:) = (cfg%south_discharge + cfg%east_discharge)*at_tip(g%cells%j)/g%dx**2
   end function place_rivers

   !> 1 in the middle one of the cells that reach furthest, and 0 elsewhere.
   pure function at_tip(reach) result(weight)
      integer, intent(in) :: reach(:)
      real(dp) :: weight(size(reach))
      integer :: c

      weight = 0
      associate (furthest => pack([(c, c=1, size(reach))], reach == maxval(reach)))
         weight(furthest((size(furthest) + 1)/2)) = 1
      end associate
   end function at_tip
end module rivers
