/* Where the limit of speed binds. */
#include "_systems/speed.h"
#include "_kernels/inline.h"

/* Making the mass exact moves values by round-off, which must not decide what counts. */
#define NEARLY (1 - 1e-9)

/* x, y and z are the momenta. With fewer than three, pass one again. */
WIDE Binding find_binding(const Graph *g, double speed, const double *density, const double *x,
                          const double *y, const double *z) {
  double count = 0, mass = 0, whole = 0;
#pragma omp simd reduction(+ : count, mass, whole)
  for (int32_t i = 0; i < g->size; i++) {
    double own = g->mass[i] * density[i], limit = NEARLY * speed * density[i];
    int binds = (own > 0) & ((fabs(x[i]) >= limit) | (fabs(y[i]) >= limit) | (fabs(z[i]) >= limit));
    count += only_if(binds, 1);
    mass += only_if(binds, own);
    whole += own;
  }
  return (Binding){count, mass, whole};
}
