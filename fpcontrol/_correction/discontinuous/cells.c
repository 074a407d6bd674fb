/* Work within each cell of a discontinuous field. */
#include "_correction/discontinuous/cells.h"
#include "_kernels/inline.h"

/* Nodes without mass are left out, since their bounds may be infinite. */
void cell_means(const Graph *g, const CellNodes *cells, const double *values, double *means) {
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

/* Clip one cell's values, and shift those that have room by one amount to keep its mass. Each
   round fills a node or ends. */
static void level_cell(const Graph *g, const Box *box, int32_t width, const int32_t *nodes,
                       double *values) {
  double shift = 0;
  for (int32_t round = 0; round <= width + 1; round++) {
    double lost = 0, can_rise = 0, can_fall = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[k];
      double m = g->mass[i], lo = box->lower[i], hi = box->upper[i], value = values[k];
      value += only_if((m > 0) & ((shift > 0 ? hi - value : value - lo) > 0), shift);
      values[k] = clip(value, lo, hi);
      lost += m * (value - values[k]);
      can_rise += only_if(values[k] < hi, m);
      can_fall += only_if(values[k] > lo, m);
    }
    double room = lost > 0 ? can_rise : can_fall;
    if (lost == 0 || room == 0) return;
    shift = lost / room;
  }
}

/* Shift each cell, and level those that then violate. Lists the nodes of the cells that change.
   out = {sum of m |target|, sum of m |change within cells|} */
int32_t level_cells(const Graph *g, const CellNodes *cells, const Box *box, const double *shifts,
                    int32_t *nodes, double *values, double *out) {
  int32_t count = 0, width = cells->width;
  double size = 0, moved = 0;
  for (int32_t c = 0; c < cells->count; c++) {
    double violation = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[count + k] = cells->nodes[(int64_t)c * width + k];
      double value = values[count + k] = box->target[i] + shifts[c];
      violation = larger(violation, larger(box->lower[i] - value, value - box->upper[i]));
      size += g->mass[i] * fabs(box->target[i]);
    }
    if (violation > 0) {
      level_cell(g, box, width, nodes + count, values + count);
      for (int32_t k = count; k < count + width; k++)
        moved += g->mass[nodes[k]] * fabs(values[k] - (box->target[nodes[k]] + shifts[c]));
    }
    if (violation > 0 || shifts[c] != 0) count += width;
  }
  out[0] = size, out[1] = moved;
  return count;
}
