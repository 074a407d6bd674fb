/* A test of the arithmetic that the compiler has given the kernels. */
#include "_kernels/arithmetic.h"
#include "_kernels/inline.h"

/* An absent bound is infinite, a bad input is found as NaN, and a compensated sum needs its
   additions in the order written. The arguments come at run time, so that nothing is folded. */
int32_t follows_ieee(double infinity, double not_a_number, double large) {
  CompensatedSum total = {0, 0};
  accumulate(&total, large);
  accumulate(&total, 1);
  accumulate(&total, -large);
  int infinities =
      isinf(infinity) && !isfinite(infinity) && clip(large, -infinity, infinity) == large;
  int nans = isnan(not_a_number) && isnan(infinity - infinity) && !(not_a_number <= infinity);
  return infinities && nans && total.sum + total.dropped == 1;
}
