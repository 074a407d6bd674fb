/* Work within each cell of a discontinuous field. */
#include "_correction/discontinuous/cells.h"
#include "_kernels/inline.h"

/* So many cells are levelled side by side. One at a time, wrong guesses of branches dominate. */
#define LANES 8
#define EACH_LANE(l) _Pragma("omp simd") for (int l = 0; l < LANES; l++)

/* One node of each of those cells. */
typedef struct {
  double mass[LANES], lower[LANES], upper[LANES], value[LANES];
} Lanes;

/* Clip each cell's values, and shift those that have room by one amount to keep its mass. Each
   round fills a node of a cell or leaves that cell as it is. */
WIDE static void level_lanes(int32_t width, Lanes *nodes) {
  double shift[LANES] = {0};
  for (int32_t round = 0, any = 1; any && round <= width + 1; round++) {
    double lost[LANES] = {0}, can_rise[LANES] = {0}, can_fall[LANES] = {0};
    for (int32_t k = 0; k < width; k++) {
      Lanes *node = nodes + k;
      EACH_LANE(l) {
        double m = node->mass[l], lo = node->lower[l], hi = node->upper[l], old = node->value[l];
        int has_room = ((shift[l] > 0) & (old < hi)) | ((shift[l] < 0) & (old > lo));
        double value = old + only_if((m > 0) & has_room, shift[l]);
        /* With clip(), GCC branches and does not vectorize. */
        double clipped = only_if(value < lo, lo) + only_if(value > hi, hi) +
                         only_if((value >= lo) & (value <= hi), value);
        node->value[l] = clipped;
        lost[l] += m * (value - clipped);
        can_rise[l] += only_if(clipped < hi, m);
        can_fall[l] += only_if(clipped > lo, m);
      }
    }
    any = 0;
    EACH_LANE(l) {
      double room = only_if(lost[l] > 0, can_rise[l]) + only_if(lost[l] < 0, can_fall[l]);
      shift[l] = only_if(room > 0, lost[l] / (room + only_if(room == 0, 1)));
    }
    for (int l = 0; l < LANES; l++) any |= shift[l] != 0;
  }
}

/* Level the cells whose nodes and values begin at these places. Returns the mass that moved. */
static double level_batch(const Graph *g, const Box *box, int32_t width, const int32_t *places,
                          int32_t count, const int32_t *nodes, double *values) {
  Lanes lanes[width];
  double moved = 0;
  for (int32_t k = 0; k < width; k++)
    for (int32_t l = 0; l < LANES; l++) {
      int32_t place = places[l < count ? l : 0] + k, i = nodes[place];
      lanes[k].mass[l] = g->mass[i], lanes[k].value[l] = values[place];
      lanes[k].lower[l] = box->lower[i], lanes[k].upper[l] = box->upper[i];
    }
  level_lanes(width, lanes);
  for (int32_t k = 0; k < width; k++)
    for (int32_t l = 0; l < count; l++) {
      moved += lanes[k].mass[l] * fabs(lanes[k].value[l] - values[places[l] + k]);
      values[places[l] + k] = lanes[k].value[l];
    }
  return moved;
}

/* Shift each cell, and level those that then violate. Lists the nodes of the cells that change. */
Levelling level_cells(const Graph *g, int32_t cells, int32_t width, const int32_t *members,
                      const Box *box, const double *shifts, int32_t *nodes, double *values) {
  int32_t count = 0, waiting = 0, places[LANES];
  double size = 0, moved = 0;
  for (int32_t c = 0; c < cells; c++) {
    int violates = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[count + k] = members[(int64_t)c * width + k];
      double value = values[count + k] = box->target[i] + shifts[c];
      violates |= (value < box->lower[i]) | (value > box->upper[i]);
      size += g->mass[i] * fabs(box->target[i]);
    }
    places[waiting] = count;
    waiting += violates;
    count += width * (violates | (shifts[c] != 0));
    if (waiting == LANES || (waiting && c == cells - 1)) {
      moved += level_batch(g, box, width, places, waiting, nodes, values);
      waiting = 0;
    }
  }
  return (Levelling){count, size, moved};
}
