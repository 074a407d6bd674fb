/* Work within each cell of a discontinuous field. */
#include "_correction/cells.h"
#include "_kernels/inline.h"

/* Nodes without mass are left out, since their bounds may be infinite. */
void cell_means(const Graph *g, const Cells *cells, const double *values, double *means) {
  for (int32_t c = 0; c < cells->count; c++) {
    const int32_t *nodes = cells->nodes + (int64_t)c * cells->width;
    double mass = 0, sum = 0, low = INFINITY, high = -INFINITY;
    for (int32_t k = 0; k < cells->width; k++) {
      double m = g->mass[nodes[k]], value = values[nodes[k]];
      if (m == 0) continue;
      mass += m;
      sum += m * value;
      low = smaller(low, value), high = larger(high, value);
    }
    /* The mean of equal values is that value, to the last bit. */
    means[c] = mass > 0 ? clip(sum / mass, low, high) : 0;
  }
}
