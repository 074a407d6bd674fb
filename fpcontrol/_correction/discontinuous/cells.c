/* Work within each cell of a discontinuous field. */
#include "_correction/discontinuous/cells.h"
#include "_kernels/inline.h"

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

/* Shift each cell, and level those that then violate. Lists the nodes of the cells that change. */
Levelling level_cells(const Graph *g, int32_t cells, int32_t width, const int32_t *members,
                      const Box *box, const double *shifts, int32_t *nodes, double *values) {
  int32_t count = 0;
  double size = 0, moved = 0;
  for (int32_t c = 0; c < cells; c++) {
    double violation = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[count + k] = members[(int64_t)c * width + k];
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
  return (Levelling){count, size, moved};
}
