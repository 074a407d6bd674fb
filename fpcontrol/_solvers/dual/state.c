/* The node-by-node parts of the dual solver. Each visits only the watched nodes.

   With a = m (lower - target) and b = m (upper - target), the optimum has a <= Lp <= b,
   Lp = a where p > 0, and Lp = b where p < 0. */
#include "_solvers/dual/state.h"
#include "_kernels/inline.h"

#define LEAST(i) (g->mass[i] * (box->lower[i] - box->target[i]))
#define MOST(i) (g->mass[i] * (box->upper[i] - box->target[i]))
#define WATCHED(i) for (int32_t i = next_watched(g, d, 0); i < g->size; i = next_watched(g, d, i + 1))

static inline int32_t next_watched(const Graph *g, const Dual *d, int32_t i) {
  while (i < g->size && !d->watched[i]) i += none_of_eight(d->watched + i) ? 8 : 1;
  return i;
}

static inline int32_t previous_watched(const Dual *d, int32_t i) {
  while (i >= 0 && !d->watched[i]) i -= i >= 7 && none_of_eight(d->watched + i - 7) ? 8 : 1;
  return i;
}

/* (Lp)_i as a sum of fluxes, which stays accurate where p is large and smooth. */
static inline double laplacian_at(const Graph *g, const double *p, int32_t i) {
  double sum = 0;
  EDGES(e, i) sum += g->weights[e] * (p[i] - p[g->columns[e]]);
  return sum;
}

static inline void watch_around(const Graph *g, Dual *d, int32_t i) {
  EDGES(e, i) if (g->columns[e] < g->size && g->weights[e] > 0) d->watched[g->columns[e]] = 1;
  d->watched[i] = 1;
}

static inline int8_t sign(double x) { return (x > 0) - (x < 0); }

static inline int8_t violated_side(const Box *box, int32_t i) {
  return (box->target[i] < box->lower[i]) - (box->target[i] > box->upper[i]);
}

void watch_violators(const Graph *g, const Box *box, Dual *d) {
  for (int32_t i = 0; i < g->size; i++)
    if (violated_side(box, i)) d->watched[i] = 1;
}

/* A region of positive potential draws mass in, so at the optimum it holds a node below its lower
   bound; likewise for negative ones. The next three drop all other regions, which lowers the
   energy. First queue the violating nodes whose potential has the right sign. */
int32_t queue_sources(const Graph *g, const Box *box, Dual *d, int8_t *kept, int32_t *queue) {
  int32_t count = 0;
  WATCHED(i) {
    double *p = d->potential + i;
    if (isinf(*p > 0 ? box->lower[i] : box->upper[i])) *p = 0;
    int8_t side = violated_side(box, i);
    if (side * *p > 0) {
      kept[i] = side;
      queue[count++] = i;
    }
  }
  return count;
}

/* Spread from the queue and from the ghosts. Returns the number of nodes newly kept. */
int32_t keep_connected(const Graph *g, Dual *d, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size) {
  const double *p = d->potential;
  for (int32_t k = 0; k < border_size; k++) {
    int32_t i = border[k];
    if (p[i] != 0)
      EDGES(e, i) if (!kept[i] && kept[g->columns[e]] * p[i] > 0 && g->weights[e] > 0) {
        kept[i] = sign(p[i]);
        queue[count++] = i;
      }
  }
  for (int32_t k = 0; k < count; k++) {
    int8_t side = kept[queue[k]];
    EDGES(e, queue[k]) {
      int32_t j = g->columns[e];
      if (!kept[j] && side * p[j] > 0 && j < g->size && g->weights[e] > 0) {
        kept[j] = side;
        queue[count++] = j;
      }
    }
  }
  return count;
}

/* Also stops watching the nodes that no flux reaches any more. */
void drop_unconnected(const Graph *g, const Box *box, Dual *d, int8_t *kept) {
  WATCHED(i) {
    d->side[i] = 0;
    if (kept[i]) continue;
    d->potential[i] = 0;
    uint8_t needed = violated_side(box, i) != 0;
    EDGES(e, i) needed |= kept[g->columns[e]] && g->weights[e] > 0;
    d->watched[i] = needed;
  }
  WATCHED(i) kept[i] = 0;
}

void watch_border(const Graph *g, Dual *d, const int32_t *border, int32_t border_size) {
  for (int32_t k = 0; k < border_size; k++)
    if (!d->watched[border[k]])
      EDGES(e, border[k])
        if (d->potential[g->columns[e]] != 0 && g->weights[e] > 0) d->watched[border[k]] = 1;
}

/* Minimize the dual energy over p_i alone. */
static inline void relax(const Graph *g, const Box *box, Dual *d, int32_t i) {
  double *p = d->potential, pull = 0, scale = 1 / g->degree[i];
  EDGES(e, i) pull += g->weights[e] * p[g->columns[e]];
  double next = (larger(pull + LEAST(i), 0) + smaller(pull + MOST(i), 0)) * scale;
  if (p[i] == 0 && next != 0) watch_around(g, d, i);
  p[i] = next;
}

/* One projected Gauss-Seidel sweep. */
void gauss_seidel(const Graph *g, const Box *box, Dual *d, int backward) {
  if (backward)
    for (int32_t i = previous_watched(d, g->size - 1); i >= 0; i = previous_watched(d, i - 1))
      relax(g, box, d, i);
  else
    WATCHED(i) relax(g, box, d, i);
}

/* Set the sides for the next Newton step, and measure the iterate. */
void choose_sides(const Graph *g, const Box *box, Dual *d, DualSums *sums, DualMaxima *maxima) {
  const double *p = d->potential;
  double energy = 0, size = 0, misplaced = 0, correction = 0, lightest = INFINITY;
  WATCHED(i) {
    double flow = laplacian_at(g, p, i), a = LEAST(i), b = MOST(i);
    int8_t side = p[i] != 0 ? sign(p[i]) : (flow < a) - (flow > b);
    double held = side > 0 ? a : side < 0 ? b : flow;
    if (side && p[i] == 0) watch_around(g, d, i);
    d->side[i] = side;
    energy += p[i] * (flow / 2 - held);
    size += fabs(p[i]) * (fabs(flow) + fabs(held));
    misplaced += fabs(held - flow);
    correction = larger(correction, fabs(held) / g->mass[i]);
    lightest = smaller(lightest, g->mass[i]);
  }
  *sums = (DualSums){.energy = energy, .energy_size = size, .misplaced = misplaced};
  *maxima = (DualMaxima){.correction = correction, .inverse_mass = 1 / lightest};
}

/* Queue the free nodes that overflow, each with the mass that it is sent. */
int32_t start_spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
                    int32_t *queue) {
  int32_t count = 0;
  WATCHED(i) {
    d->side[i] = sign(d->potential[i]);
    if (d->side[i]) continue;
    excess[i] = laplacian_at(g, d->potential, i);
    if (excess[i] < LEAST(i) || excess[i] > MOST(i)) {
      queued[i] = 1;
      queue[count++] = i;
    }
  }
  return count;
}

/* Predict where a front will stop: fill each overflowing node, and pass the rest outwards.
   A Newton step alone would move it by one layer. Returns whether mass went to a ghost. */
int32_t spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size) {
  int32_t sent = 0;
  for (int32_t k = 0; k < border_size; k++) {
    int32_t i = border[k];
    if (!queued[i] && !d->side[i] && (excess[i] < LEAST(i) || excess[i] > MOST(i))) {
      queued[i] = 1;
      queue[count++] = i;
    }
  }
  for (int32_t k = 0; k < count; k++) {
    int32_t i = queue[k];
    double rest = smaller(excess[i] - LEAST(i), 0) + larger(excess[i] - MOST(i), 0), open = 0;
    if (rest == 0) continue;
    d->side[i] = rest < 0 ? 1 : -1;
    watch_around(g, d, i);
    EDGES(e, i) if (!d->side[g->columns[e]]) open += g->weights[e];
    EDGES(e, i) {
      int32_t j = g->columns[e];
      if (d->side[j] || g->weights[e] == 0) continue;
      excess[j] += rest * (g->weights[e] / open);
      if (j >= g->size) {
        sent = 1;
      } else if (!queued[j] && (excess[j] < LEAST(j) || excess[j] > MOST(j))) {
        queued[j] = 1;
        queue[count++] = j;
      }
    }
  }
  return sent;
}

/* The active nodes in order, the right-hand side of their Newton step, and their count by component. */
int32_t list_active(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                    double *residual, double *per_component) {
  int32_t count = 0;
  WATCHED(i) if (d->side[i]) {
    residual[count] = (d->side[i] > 0 ? LEAST(i) : MOST(i)) - laplacian_at(g, d->potential, i);
    nodes[count++] = i;
    per_component[g->component[i]]++;
  }
  return count;
}

/* Measure what a Newton step left wrong. */
void measure(const Graph *g, const Box *box, const Dual *d, DualSums *sums, DualMaxima *maxima) {
  const double *p = d->potential;
  double misplaced = 0, unsolved = 0, correction = 0, lightest = INFINITY, wrong_sign = 0;
  WATCHED(i) {
    double a = LEAST(i), b = MOST(i), held;
    if (d->side[i]) {
      held = d->side[i] > 0 ? a : b;
      unsolved += fabs(held - laplacian_at(g, p, i));
      if (d->side[i] * p[i] < 0 && a < b) {
        /* However little mass is misplaced, it changes the value of this node itself. */
        lightest = smaller(lightest, g->mass[i]);
        if (b - a < g->degree[i] * fabs(p[i])) misplaced += b - a;
        else wrong_sign = larger(wrong_sign, fabs(p[i]));
      }
    } else {
      double flow = 0, round_off = 0;
      EDGES(e, i) {
        double flux = g->weights[e] * (p[i] - p[g->columns[e]]);
        flow += flux;
        round_off += fabs(flux);
      }
      held = smaller(larger(flow, a), b);
      misplaced += larger(0, fabs(held - flow) - 16 * DBL_EPSILON * round_off);
      if (round_off > 0) lightest = smaller(lightest, g->mass[i]);
    }
    correction = larger(correction, fabs(held) / g->mass[i]);
  }
  *sums = (DualSums){.misplaced = misplaced, .unsolved = unsolved};
  *maxima = (DualMaxima){.correction = correction, .inverse_mass = 1 / lightest, .wrong_sign = wrong_sign};
}

/* The watched nodes and their new values, which lie within the bounds exactly. */
int32_t corrected_values(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                         double *values) {
  int32_t count = 0;
  WATCHED(i) {
    double lo = box->lower[i], hi = box->upper[i], t = box->target[i], value;
    if (d->side[i]) value = d->side[i] > 0 ? lo : hi;
    else value = smaller(larger(t + laplacian_at(g, d->potential, i) / g->mass[i], lo), hi);
    values[count] = value;
    nodes[count++] = i;
  }
  return count;
}

double watched_flux(const Graph *g, const Dual *d) {
  double sum = 0;
  WATCHED(i) sum += flux_share(g, d->potential, i);
  return sum;
}
