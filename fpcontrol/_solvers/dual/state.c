/* The node-by-node parts of the dual solver. Each visits only the watched nodes.

   With a = m (lower - target) and b = m (upper - target), the optimum has a <= Lp <= b,
   Lp = a where p > 0, and Lp = b where p < 0. */
#include "_solvers/dual/state.h"
#include "_kernels/inline.h"

#define LEAST(i) (graph->mass[i] * (box->lower[i] - box->target[i]))
#define MOST(i) (graph->mass[i] * (box->upper[i] - box->target[i]))
#define FOR_FLAGGED(i, flags)                                                                      \
  for (int32_t i = next_flagged(graph, flags, 0); i < graph->size;                                 \
       i = next_flagged(graph, flags, i + 1))
#define FOR_WATCHED(i) FOR_FLAGGED (i, dual->watched)
/* The relative change of a potential after which its neighbours are relaxed again. This decides
   only the speed. */
#define UNSETTLING 0.01

static inline int32_t next_flagged(const Graph *graph, const uint8_t *flags, int32_t i) {
  while (i < graph->size && !flags[i]) {
    i += none_of_eight(flags + i) ? 8 : 1;
  }
  return i;
}

static inline int32_t previous_flagged(const uint8_t *flags, int32_t i) {
  while (i >= 0 && !flags[i]) {
    i -= i >= 7 && none_of_eight(flags + i - 7) ? 8 : 1;
  }
  return i;
}

/* (Lp)_i as a sum of fluxes, which stays accurate where p is large and smooth. */
static inline double laplacian_at(const Graph *graph, const double *p, int32_t i) {
  double sum = 0;
  FOR_EDGES (e, graph, i) {
    sum += graph->weights[e] * (p[i] - p[graph->columns[e]]);
  }
  return sum;
}

static inline void flag_around(const Graph *graph, uint8_t *flags, int32_t i) {
  FOR_EDGES (e, graph, i) {
    if (graph->columns[e] < graph->size && graph->weights[e] > 0) {
      flags[graph->columns[e]] = 1;
    }
  }
}

static inline void watch_around(const Graph *graph, Dual *dual, int32_t i) {
  flag_around(graph, dual->watched, i);
  dual->watched[i] = 1;
}

static inline int8_t sign(double x) {
  return (x > 0) - (x < 0);
}

static inline int8_t violated_side(const Box *box, int32_t i) {
  return (box->target[i] < box->lower[i]) - (box->target[i] > box->upper[i]);
}

void watch_violators(const Graph *graph, const Box *box, Dual *dual) {
  for (int32_t i = 0; i < graph->size; i++) {
    if (violated_side(box, i)) {
      dual->watched[i] = 1;
    }
  }
}

/* A region of positive potential draws mass in, so at the optimum it holds a node below its lower
   bound; likewise for negative ones. The next three drop all other regions, which lowers the
   energy. First queue the violating nodes whose potential has the right sign. */
int32_t queue_sources(const Graph *graph, const Box *box, Dual *dual, int8_t *kept,
                      int32_t *queue) {
  int32_t count = 0;
  FOR_WATCHED (i) {
    double *p = dual->potential + i;
    if (isinf(*p > 0 ? box->lower[i] : box->upper[i])) {
      *p = 0;
    }
    int8_t side = violated_side(box, i);
    if (side * *p > 0) {
      kept[i] = side;
      queue[count++] = i;
    }
  }
  return count;
}

/* Spread from the queue and from the ghosts. Returns the number of nodes newly kept. */
int32_t keep_connected(const Graph *graph, Dual *dual, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size) {
  const double *p = dual->potential;
  for (int32_t k = 0; k < border_size; k++) {
    int32_t i = border[k];
    if (p[i] != 0) {
      FOR_EDGES (e, graph, i) {
        if (!kept[i] && kept[graph->columns[e]] * p[i] > 0 && graph->weights[e] > 0) {
          kept[i] = sign(p[i]);
          queue[count++] = i;
        }
      }
    }
  }
  for (int32_t k = 0; k < count; k++) {
    int8_t side = kept[queue[k]];
    FOR_EDGES (e, graph, queue[k]) {
      int32_t j = graph->columns[e];
      if (!kept[j] && side * p[j] > 0 && j < graph->size && graph->weights[e] > 0) {
        kept[j] = side;
        queue[count++] = j;
      }
    }
  }
  return count;
}

/* Also stops watching the nodes that no flux reaches any more. */
void drop_unconnected(const Graph *graph, const Box *box, Dual *dual, int8_t *kept) {
  FOR_WATCHED (i) {
    dual->side[i] = 0;
    dual->unsettled[i] = 0;
    if (kept[i]) {
      continue;
    }
    dual->potential[i] = 0;
    uint8_t needed = violated_side(box, i) != 0;
    FOR_EDGES (e, graph, i) {
      needed |= kept[graph->columns[e]] && graph->weights[e] > 0;
    }
    dual->watched[i] = needed;
  }
  FOR_WATCHED (i) {
    kept[i] = 0;
  }
}

void watch_border(const Graph *graph, Dual *dual, const int32_t *border, int32_t border_size) {
  for (int32_t k = 0; k < border_size; k++) {
    if (!dual->watched[border[k]]) {
      FOR_EDGES (e, graph, border[k]) {
        if (dual->potential[graph->columns[e]] != 0 && graph->weights[e] > 0) {
          dual->watched[border[k]] = 1;
        }
      }
    }
  }
}

/* Minimize the dual energy over p_i alone. */
static inline void relax(const Graph *graph, const Box *box, Dual *dual, int32_t i) {
  double *p = dual->potential;
  double pull = 0;
  double scale = 1 / graph->degree[i];
  FOR_EDGES (e, graph, i) {
    pull += graph->weights[e] * p[graph->columns[e]];
  }
  double next = (larger(pull + LEAST(i), 0) + smaller(pull + MOST(i), 0)) * scale;
  if (p[i] == 0 && next != 0) {
    watch_around(graph, dual, i);
  }
  dual->unsettled[i] = 0;
  if (fabs(next - p[i]) > UNSETTLING * fabs(p[i])) {
    flag_around(graph, dual->unsettled, i);
  }
  p[i] = next;
}

/* Projected Gauss-Seidel. Sweep 0 visits all watched nodes. The later ones change direction in
   turn, and visit the rank's border and the nodes beside a potential that has changed much. */
void gauss_seidel(const Graph *graph, const Box *box, Dual *dual, int32_t sweep,
                  const int32_t *border, int32_t border_size) {
  const uint8_t *flags = sweep ? dual->unsettled : dual->watched;
  for (int32_t k = 0; k < border_size; k++) {
    dual->unsettled[border[k]] |= dual->watched[border[k]];
  }
  if (sweep % 2) {
    for (int32_t i = previous_flagged(flags, graph->size - 1); i >= 0;
         i = previous_flagged(flags, i - 1)) {
      relax(graph, box, dual, i);
    }
  } else {
    FOR_FLAGGED (i, flags) {
      relax(graph, box, dual, i);
    }
  }
}

/* Set the sides for the next Newton step, and measure the iterate. */
void choose_sides(const Graph *graph, const Box *box, Dual *dual, DualSums *sums,
                  DualMaxima *maxima) {
  const double *p = dual->potential;
  double energy = 0;
  double size = 0;
  double misplaced = 0;
  double correction = 0;
  double lightest = INFINITY;
  FOR_WATCHED (i) {
    double flow = laplacian_at(graph, p, i);
    double least = LEAST(i);
    double most = MOST(i);
    int8_t side = p[i] != 0 ? sign(p[i]) : (flow < least) - (flow > most);
    double held = side > 0 ? least : side < 0 ? most : flow;
    if (side && p[i] == 0) {
      watch_around(graph, dual, i);
    }
    dual->side[i] = side;
    energy += p[i] * (flow / 2 - held);
    size += fabs(p[i]) * (fabs(flow) + fabs(held));
    misplaced += fabs(held - flow);
    correction = larger(correction, fabs(held) / graph->mass[i]);
    lightest = smaller(lightest, graph->mass[i]);
  }
  *sums = (DualSums){.energy = energy, .energy_size = size, .misplaced = misplaced};
  *maxima = (DualMaxima){.correction = correction, .inverse_mass = 1 / lightest};
}

/* Queue the free nodes that overflow, each with the mass that it is sent. */
int32_t start_spill(const Graph *graph, const Box *box, Dual *dual, double *excess, int8_t *queued,
                    int32_t *queue) {
  int32_t count = 0;
  FOR_WATCHED (i) {
    dual->side[i] = sign(dual->potential[i]);
    if (dual->side[i]) {
      continue;
    }
    excess[i] = laplacian_at(graph, dual->potential, i);
    if (excess[i] < LEAST(i) || excess[i] > MOST(i)) {
      queued[i] = 1;
      queue[count++] = i;
    }
  }
  return count;
}

/* Predict where a front will stop: fill each overflowing node, and pass the rest outwards.
   A Newton step alone would move it by one layer. Returns whether mass went to a ghost. */
int32_t spill(const Graph *graph, const Box *box, Dual *dual, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size) {
  int32_t sent = 0;
  for (int32_t k = 0; k < border_size; k++) {
    int32_t i = border[k];
    if (!queued[i] && !dual->side[i] && (excess[i] < LEAST(i) || excess[i] > MOST(i))) {
      queued[i] = 1;
      queue[count++] = i;
    }
  }
  for (int32_t k = 0; k < count; k++) {
    int32_t i = queue[k];
    double rest = smaller(excess[i] - LEAST(i), 0) + larger(excess[i] - MOST(i), 0);
    double open = 0;
    if (rest == 0) {
      continue;
    }
    dual->side[i] = rest < 0 ? 1 : -1;
    watch_around(graph, dual, i);
    FOR_EDGES (e, graph, i) {
      if (!dual->side[graph->columns[e]]) {
        open += graph->weights[e];
      }
    }
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      if (dual->side[j] || graph->weights[e] == 0) {
        continue;
      }
      excess[j] += rest * (graph->weights[e] / open);
      if (j >= graph->size) {
        sent = 1;
      } else if (!queued[j] && (excess[j] < LEAST(j) || excess[j] > MOST(j))) {
        queued[j] = 1;
        queue[count++] = j;
      }
    }
  }
  return sent;
}

/* The active nodes in order, the right-hand side of their Newton step, and their count by
   component. */
int32_t list_active(const Graph *graph, const Box *box, const Dual *dual, int32_t *nodes,
                    double *residual, double *per_component) {
  int32_t count = 0;
  FOR_WATCHED (i) {
    if (dual->side[i]) {
      residual[count] =
          (dual->side[i] > 0 ? LEAST(i) : MOST(i)) - laplacian_at(graph, dual->potential, i);
      nodes[count++] = i;
      per_component[graph->component[i]]++;
    }
  }
  return count;
}

/* Measure what a Newton step left wrong. */
void measure(const Graph *graph, const Box *box, const Dual *dual, DualSums *sums,
             DualMaxima *maxima) {
  const double *p = dual->potential;
  double misplaced = 0;
  double unsolved = 0;
  double correction = 0;
  double lightest = INFINITY;
  double wrong_sign = 0;
  FOR_WATCHED (i) {
    double least = LEAST(i);
    double most = MOST(i);
    double held;
    if (dual->side[i]) {
      held = dual->side[i] > 0 ? least : most;
      unsolved += fabs(held - laplacian_at(graph, p, i));
      if (dual->side[i] * p[i] < 0 && least < most) {
        /* However little mass is misplaced, it changes the value of this node itself. */
        lightest = smaller(lightest, graph->mass[i]);
        if (most - least < graph->degree[i] * fabs(p[i])) {
          misplaced += most - least;
        } else {
          wrong_sign = larger(wrong_sign, fabs(p[i]));
        }
      }
    } else {
      double flow = 0;
      double round_off = 0;
      FOR_EDGES (e, graph, i) {
        double flux = graph->weights[e] * (p[i] - p[graph->columns[e]]);
        flow += flux;
        round_off += fabs(flux);
      }
      held = smaller(larger(flow, least), most);
      misplaced += larger(0, fabs(held - flow) - 16 * DBL_EPSILON * round_off);
      if (round_off > 0) {
        lightest = smaller(lightest, graph->mass[i]);
      }
    }
    correction = larger(correction, fabs(held) / graph->mass[i]);
  }
  *sums = (DualSums){.misplaced = misplaced, .unsolved = unsolved};
  *maxima = (DualMaxima){
      .correction = correction, .inverse_mass = 1 / lightest, .wrong_sign = wrong_sign};
}

/* The watched nodes and their new values, which lie within the bounds exactly. */
int32_t corrected_values(const Graph *graph, const Box *box, const Dual *dual, int32_t *nodes,
                         double *values) {
  int32_t count = 0;
  FOR_WATCHED (i) {
    double lo = box->lower[i];
    double hi = box->upper[i];
    double t = box->target[i];
    double value;
    if (dual->side[i]) {
      value = dual->side[i] > 0 ? lo : hi;
    } else {
      value = smaller(larger(t + laplacian_at(graph, dual->potential, i) / graph->mass[i], lo), hi);
    }
    values[count] = value;
    nodes[count++] = i;
  }
  return count;
}

double watched_flux(const Graph *graph, const Dual *dual) {
  double sum = 0;
  FOR_WATCHED (i) {
    sum += flux_share(graph, dual->potential, i);
  }
  return sum;
}
