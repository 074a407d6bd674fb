/* Passes over the states of all nodes. */
#include "_systems/states.h"
#include "_kernels/inline.h"

/* By component: the volume, the integral of each field, and then that of each absolute value. */
WIDE void sum_states(const Graph *graph, const double *mass, int32_t fields, const double *states,
                     CompensatedSum *sums) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    end = end_of_run(graph, first);
    CompensatedSum *row = sums + (int64_t)(1 + 2 * fields) * graph->component[first];
    for (int32_t field = 0; field < fields; field++) {
      const double *values = states + (int64_t)field * graph->size;
      double volume = 0;
      double integral = 0;
      double size = 0;
#pragma omp simd reduction(+ : volume, integral, size)
      for (int32_t i = first; i < end; i++) {
        volume += mass[i];
        integral += mass[i] * values[i];
        size += mass[i] * fabs(values[i]);
      }
      accumulate(row, field ? 0 : volume);
      accumulate(row + 1 + field, integral);
      accumulate(row + 1 + fields + field, size);
    }
  }
}

/* Add each cell's shift to those of its nodes that have mass. */
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *shifts, double *states) {
  for (int64_t field = 0; field < fields; field++) {
    double *values = states + field * cells * width;
    for (int64_t cell = 0; cell < cells; cell++) {
      double shift = shifts[field * cells + cell];
      for (int32_t k = 0; shift != 0 && k < width; k++) {
        int32_t i = cell_nodes[cell * width + k];
        values[i] += mass[i] > 0 ? shift : 0;
      }
    }
  }
}
