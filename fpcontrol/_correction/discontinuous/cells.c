/* Work within each cell of a discontinuous field. */
#include "_correction/discontinuous/cells.h"
#include "_kernels/inline.h"

/* So many cells are levelled side by side. One at a time, wrong guesses of branches dominate. */
#define LANES 8
#define FOR_LANES(lane) _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

/* One node of each of those cells. */
typedef struct {
  double mass[LANES], lower[LANES], upper[LANES], value[LANES];
} Lanes;

/* Clip each cell's values, and shift those that have capacity by one amount to keep its mass. Each
   round fills a node of a cell or leaves that cell as it is. */
WIDE static void level_lanes(int32_t width, Lanes *nodes) {
  double shift[LANES] = {0};
  for (int32_t round = 0, any = 1; any && round <= width + 1; round++) {
    double lost[LANES] = {0};
    double can_rise[LANES] = {0};
    double can_fall[LANES] = {0};
    for (int32_t k = 0; k < width; k++) {
      Lanes *node = nodes + k;
      FOR_LANES (lane) {
        double m = node->mass[lane];
        double lo = node->lower[lane];
        double hi = node->upper[lane];
        double old = node->value[lane];
        int has_capacity = ((shift[lane] > 0) & (old < hi)) | ((shift[lane] < 0) & (old > lo));
        double value = old + only_if((m > 0) & has_capacity, shift[lane]);
        /* With clip(), GCC branches and does not vectorize. */
        double clipped = only_if(value < lo, lo) + only_if(value > hi, hi) +
                         only_if((value >= lo) & (value <= hi), value);
        node->value[lane] = clipped;
        lost[lane] += m * (value - clipped);
        can_rise[lane] += only_if(clipped < hi, m);
        can_fall[lane] += only_if(clipped > lo, m);
      }
    }
    any = 0;
    FOR_LANES (lane) {
      double capacity =
          only_if(lost[lane] > 0, can_rise[lane]) + only_if(lost[lane] < 0, can_fall[lane]);
      shift[lane] = only_if(capacity > 0, lost[lane] / (capacity + only_if(capacity == 0, 1)));
    }
    for (int lane = 0; lane < LANES; lane++) {
      any |= shift[lane] != 0;
    }
  }
}

/* Level the cells whose nodes and values begin at these places. Returns the mass that moved. */
INLINED double level_batch(const Graph *graph, const Box *box, int32_t width, const int32_t *places,
                           int32_t count, const int32_t *nodes, double *values) {
  Lanes lanes[width];
  double moved = 0;
  for (int32_t lane = 0; lane < LANES; lane++) {
    FOR_NODES (k, width) {
      int32_t place = places[lane < count ? lane : 0] + k;
      int32_t i = nodes[place];
      lanes[k].mass[lane] = graph->mass[i];
      lanes[k].value[lane] = values[place];
      lanes[k].lower[lane] = box->lower[bound_index(box, i)];
      lanes[k].upper[lane] = box->upper[bound_index(box, i)];
    }
  }
  level_lanes(width, lanes);
  for (int32_t lane = 0; lane < count; lane++) {
    double in_cell = 0;
    FOR_NODES (k, width) {
      in_cell += lanes[k].mass[lane] * fabs(lanes[k].value[lane] - values[places[lane] + k]);
      values[places[lane] + k] = lanes[k].value[lane];
    }
    moved += in_cell;
  }
  return moved;
}

INLINED Levelling level_with_width(const Graph *graph, int32_t cells, int32_t width,
                                   const int32_t *members, const Box *box, const double *shifts,
                                   int32_t *nodes, double *values) {
  int32_t count = 0;
  int32_t waiting = 0;
  int32_t places[LANES];
  double size = 0;
  double moved = 0;
  for (int32_t cell = 0; cell < cells; cell++) {
    int violates = 0;
    double shift = shifts[cell];
    double size_of_cell = 0;
    FOR_NODES (k, width) {
      int32_t i = nodes[count + k] = members[(int64_t)cell * width + k];
      int32_t at = bound_index(box, i);
      double original = box->target[i];
      double value = values[count + k] = original + shift;
      violates |= (value < box->lower[at]) | (value > box->upper[at]);
      size_of_cell += graph->mass[i] * fabs(original);
    }
    size += size_of_cell;
    places[waiting] = count;
    waiting += violates;
    count += width * (violates | (shift != 0));
    if (waiting == LANES || (waiting && cell == cells - 1)) {
      moved += level_batch(graph, box, width, places, waiting, nodes, values);
      waiting = 0;
    }
  }
  return (Levelling){count, size, moved};
}

/* Shift each cell, and level those that then violate. Lists the nodes of the cells that change. */
Levelling level_cells(const Graph *graph, int32_t cells, int32_t width, const int32_t *members,
                      const Box *box, const double *shifts, int32_t *nodes, double *values) {
  /* Stores cannot alias local copies, so their members stay in registers. */
  const Graph graph_copy = *graph;
  const Box box_copy = *box;
  WITH_KNOWN(width, known,
             return level_with_width(&graph_copy, cells, known, members, &box_copy, shifts, nodes,
                                     values));
}
