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
static double level_batch(const Graph *graph, const Box *box, int32_t width, const int32_t *places,
                          int32_t count, const int32_t *nodes, double *values) {
  Lanes lanes[width];
  double moved = 0;
  for (int32_t k = 0; k < width; k++) {
    for (int32_t lane = 0; lane < LANES; lane++) {
      int32_t place = places[lane < count ? lane : 0] + k;
      int32_t i = nodes[place];
      lanes[k].mass[lane] = graph->mass[i];
      lanes[k].value[lane] = values[place];
      lanes[k].lower[lane] = box->lower[i];
      lanes[k].upper[lane] = box->upper[i];
    }
  }
  level_lanes(width, lanes);
  for (int32_t k = 0; k < width; k++) {
    for (int32_t lane = 0; lane < count; lane++) {
      moved += lanes[k].mass[lane] * fabs(lanes[k].value[lane] - values[places[lane] + k]);
      values[places[lane] + k] = lanes[k].value[lane];
    }
  }
  return moved;
}

/* Shift each cell, and level those that then violate. Lists the nodes of the cells that change. */
Levelling level_cells(const Graph *graph, int32_t cells, int32_t width, const int32_t *members,
                      const Box *box, const double *shifts, int32_t *nodes, double *values) {
  int32_t count = 0;
  int32_t waiting = 0;
  int32_t places[LANES];
  double size = 0;
  double moved = 0;
  for (int32_t cell = 0; cell < cells; cell++) {
    int violates = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[count + k] = members[(int64_t)cell * width + k];
      double value = values[count + k] = box->target[i] + shifts[cell];
      violates |= (value < box->lower[i]) | (value > box->upper[i]);
      size += graph->mass[i] * fabs(box->target[i]);
    }
    places[waiting] = count;
    waiting += violates;
    count += width * (violates | (shifts[cell] != 0));
    if (waiting == LANES || (waiting && cell == cells - 1)) {
      moved += level_batch(graph, box, width, places, waiting, nodes, values);
      waiting = 0;
    }
  }
  return (Levelling){count, size, moved};
}
