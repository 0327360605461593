!> The implicit vertical step that momentum, turbulence, heat and suspended matter share.
module column
   use constants, only: dp
   implicit none
   private
   public :: solve_column

contains

   !> Finds x such that each level holds capacity*x = content + what it receives - what it gives, where level k gives
   !> up(k)*x(k) to the level above and receives down(k)*x(k+1) from it.
   !> The sum is conserved and, with no negative input, no x is negative, however long the step.
   pure subroutine solve_column(n, capacity, up, down, content, x)
      integer, intent(in) :: n
      real(dp), intent(in) :: capacity(n), up(n - 1), down(n - 1), content(n)
      real(dp), intent(out) :: x(n)
      real(dp) :: share(n - 1), held, gathered, inverse
      integer :: k

      ! Thomas's algorithm, arranged to need no subtraction.
      held = capacity(1)
      gathered = content(1)
      do k = 1, n - 1
         inverse = 1/(held + up(k))
         x(k) = gathered*inverse
         share(k) = down(k)*inverse
         held = capacity(k + 1) + (held*down(k))*inverse
         gathered = content(k + 1) + up(k)*x(k)
      end do
      x(n) = gathered/held
      do k = n - 1, 1, -1
         x(k) = x(k) + share(k)*x(k + 1)
      end do
   end subroutine solve_column
end module column
