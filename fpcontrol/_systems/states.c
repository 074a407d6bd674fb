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

/* Add the change of each cell's mean to those of its nodes that have mass. */
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *before, const double *after, double *states) {
  for (int64_t field = 0; field < fields; field++) {
    double *values = states + field * cells * width;
    for (int64_t cell = 0; cell < cells; cell++) {
      double shift = after[field * cells + cell] - before[field * cells + cell];
      for (int32_t k = 0; shift != 0 && k < width; k++) {
        int32_t i = cell_nodes[cell * width + k];
        values[i] += mass[i] > 0 ? shift : 0;
      }
    }
  }
}

void sum_cells(int32_t cells, int32_t width, const int32_t *cell_nodes, const double *values,
               double *sums) {
  for (int64_t cell = 0; cell < cells; cell++) {
    double sum = 0;
    for (int32_t k = 0; k < width; k++) {
      sum += values[cell_nodes[cell * width + k]];
    }
    sums[cell] = sum;
  }
}

/* Each field's largest absolute value, which is infinite if one is NaN, and its sum of m |u|. */
WIDE void measure_states(const Graph *graph, int32_t fields, const double *states, double *largest,
                         double *sizes) {
  const double *mass = graph->mass;
  for (int64_t field = 0, count = graph->size; field < fields; field++) {
    const double *values = states + field * count;
    double most = 0;
    double size = 0;
#pragma omp simd reduction(max : most) reduction(+ : size)
    for (int64_t i = 0; i < count; i++) {
      most = larger(fabs(values[i]), most);
      size += mass[i] * fabs(values[i]);
    }
    largest[field] = isnan(size) ? INFINITY : most;
    sizes[field] = size;
  }
}
