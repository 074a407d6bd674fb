/* The flow around each node, by which gas.py and water.py limit a nearly empty one. */
#include "_systems/flow/local_flow.h"
#include "_kernels/inline.h"

/* A state has at most so many momenta. */
#define MOST_MOMENTA 3

/* Set the states to zero all of whose fields are within their floors. */
WIDE void cut_tails(int32_t fields, int64_t size, const double *floors, double *states) {
  for (int64_t first = 0; first < size; first += WIDE_RUN) {
    int64_t count = size - first < WIDE_RUN ? size - first : WIDE_RUN;
    double excess[WIDE_RUN] = {0};
    for (int64_t field = 0; field < fields; field++) {
      const double *values = states + field * size + first;
      double floor = floors[field];
#pragma omp simd
      for (int64_t i = 0; i < count; i++) {
        excess[i] = larger(fabs(values[i]) - floor, excess[i]);
      }
    }
    for (int64_t field = 0; field < fields; field++) {
      double *values = states + field * size + first;
#pragma omp simd
      for (int64_t i = 0; i < count; i++) {
        values[i] = only_if(excess[i] > 0, values[i]);
      }
    }
  }
}

static inline void weigh_cells(const Graph *nodes, int32_t width, const int32_t *cell_nodes,
                               const int32_t momenta, double scale, const double *states,
                               double *flow) {
  int64_t size = nodes->size;
  for (int64_t cell = 0; cell < size / width; cell++) {
    double sums[1 + MOST_MOMENTA] = {0};
    double volume = 0;
    for (int32_t k = 0; k < width; k++) {
      int64_t i = cell_nodes ? cell_nodes[cell * width + k] : cell;
      double mass = cell_nodes ? nodes->mass[i] : 1;
      double weight = mass * (scale * states[i]);
      volume += mass;
#pragma GCC unroll 4
      for (int32_t field = 0; field <= momenta; field++) {
        sums[field] += weight * (scale * states[field * size + i]);
      }
    }
    double per_volume = ratio(1, volume);
#pragma GCC unroll 4
    for (int32_t field = 0; field <= momenta; field++) {
      *flow++ = per_volume * sums[field];
    }
  }
}

/* Start the flow from each cell's means. If `cell_nodes` is null, each node stands for itself. */
void weigh_flow(const Graph *nodes, int32_t width, const int32_t *cell_nodes, int32_t momenta,
                double scale, const double *states, double *flow) {
  /* With a known count, the sums stay in registers. */
  if (momenta == 2) {
    weigh_cells(nodes, width, cell_nodes, 2, scale, states, flow);
  } else {
    weigh_cells(nodes, width, cell_nodes, momenta, scale, states, flow);
  }
}

static inline void smooth_rows(const Graph *graph, const int64_t width, const double *flow,
                               double *smoothed) {
  for (int32_t i = 0; i < graph->size; i++) {
    double gains[1 + MOST_MOMENTA] = {0};
    FOR_EDGES (e, graph, i) {
      const double *neighbour = flow + width * graph->columns[e];
#pragma GCC unroll 4
      for (int64_t k = 0; k < width; k++) {
        gains[k] += graph->weights[e] * (neighbour[k] - flow[width * i + k]);
      }
    }
    double per_mass = ratio(1, graph->mass[i]);
#pragma GCC unroll 4
    for (int64_t k = 0; k < width; k++) {
      smoothed[width * i + k] = flow[width * i + k] + per_mass * gains[k];
    }
  }
}

/* Widen the means by one layer: multiply them by the inverse of M_L, times M_C. */
void smooth_flow(const Graph *graph, int32_t momenta, const double *flow, double *smoothed) {
  if (momenta == 2) {
    smooth_rows(graph, 3, flow, smoothed);
  } else {
    smooth_rows(graph, 1 + momenta, flow, smoothed);
  }
}

/* Set a row of velocities for each discharge. Its extremes are the largest velocity and minus the
   least, of the water that is deeper than a film. */
void find_velocities(int64_t size, int32_t momenta, const double *flow, double film,
                     double *velocities, double *extremes) {
  for (int64_t axis = 0; axis < momenta; axis++) {
    double largest = -INFINITY;
    double minus_least = -INFINITY;
    for (int64_t i = 0; i < size; i++) {
      const double *row = flow + (1 + momenta) * i;
      double velocity = velocities[axis * size + i] = ratio(row[1 + axis], row[0]);
      if (row[0] >= film * film) {
        largest = larger(largest, velocity);
        minus_least = larger(minus_least, -velocity);
      }
    }
    extremes[2 * axis] = largest;
    extremes[2 * axis + 1] = minus_least;
  }
}

/* The factor times the root of the depth around each node, which is at least that of a film. The
   largest credible speed is `multiple` times that, without the film. */
void find_spreads(int64_t size, int32_t momenta, const double *flow, double film, double factor,
                  double multiple, double *spreads, double *credible) {
  double of_film = factor * sqrt(film);
  for (int64_t i = 0; i < size; i++) {
    double square = flow[(1 + momenta) * i];
    spreads[i] = square > 0 ? factor * sqrt(sqrt(square + film * film)) : of_film;
    credible[i] = square > 0 && square < film * film ? multiple * factor * sqrt(sqrt(square)) : 0;
  }
}

/* Set two rows for each discharge, with the least and the largest velocity that it may have. */
WIDE void bound_velocities(int64_t size, int32_t momenta, const double *velocities,
                           const double *extremes, const double *spreads, const double *credible,
                           double widening, double max_speed, double *bounds) {
  for (int64_t axis = 0; axis < momenta; axis++, velocities += size, bounds += 2 * size) {
    int has_water = extremes[2 * axis] > -INFINITY;
    double largest = has_water ? extremes[2 * axis] : INFINITY;
    double least = has_water ? -extremes[2 * axis + 1] : -INFINITY;
#pragma omp simd
    for (int64_t i = 0; i < size; i++) {
      double centre =
          fabs(velocities[i]) < credible[i] ? velocities[i] : clip(velocities[i], least, largest);
      bounds[i] = clip(centre - widening * spreads[i], -max_speed, max_speed);
      bounds[size + i] = clip(centre + widening * spreads[i], -max_speed, max_speed);
    }
  }
}

/* Multiply rows with a ratio for each cell by the size of the carrier at each node. If
   `cell_of_node` is null, each node stands for itself. */
void multiply_by_carrier(int64_t size, int32_t rows, const int32_t *cell_of_node, int64_t cells,
                         const double *ratios, const double *carrier, double *products) {
  for (int32_t row = 0; row < rows; row++, ratios += cells, products += size) {
    for (int64_t i = 0; i < size; i++) {
      products[i] = ratios[cell_of_node ? cell_of_node[i] : i] * fabs(carrier[i]);
    }
  }
}

/* The least (LOWER) or the largest (UPPER) value around each node; `fill` at those without mass. */
void spread_extreme(const Graph *graph, int32_t side, const double *values, double fill,
                    double *extremes) {
  for (int32_t i = 0; i < graph->size; i++) {
    double least = side * values[i];
    FOR_EDGES (e, graph, i) {
      least = smaller(side * values[graph->columns[e]], least);
    }
    extremes[i] = graph->mass[i] > 0 ? side * least : fill;
  }
}
