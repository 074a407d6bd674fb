/* The sweep for fields with a fixed sum: whatever one of them moves, the others move back. */
#include "_solvers/sweep/coupled_bands.h"
#include "_solvers/sweep/band_inline.h"

/* Give all fields the union of their bands. */
WIDE void join_bands(const CoupledBands *coupled) {
  Band *first = coupled->bands[0];
  int32_t size = first->graph->size;
  uint8_t *all = first->in_band;
  for (int32_t k = 1; k < coupled->count; k++) {
    const uint8_t *flags = coupled->bands[k]->in_band;
#pragma omp simd
    for (int32_t i = 0; i < size; i++) {
      all[i] |= flags[i];
    }
  }
  list_band(first);
  for (int32_t k = 1; k < coupled->count; k++) {
    Band *band = coupled->bands[k];
    memcpy(band->in_band, all, size);
    memcpy(band->nodes, first->nodes, first->size * sizeof(int32_t));
    band->size = first->size;
  }
}

/* The turns in which the other fields make up for one field's move. With `ahead` a field's capacity
   in the direction of the mass, and `behind` its capacity the other way, it offers: */
enum {
  NEEDS,    /* min(ahead, -behind): a field that violates its other bound needs the mass */
  SLACK,    /* min(ahead, mass), for the slack alone, which moves at no cost */
  MIXTURE,  /* min(ahead, behind): in proportion to the mixture, so that no absent field appears */
  BEYOND,   /* min(ahead, mass * fraction): the same, where the mass is more than the node holds */
  ANY,      /* min(ahead, mass * size): any field with capacity, but a trace by its size */
  OVERFULL, /* mass * fraction: the field then has an excess of its own to pass on */
  LAST,     /* mass * size */
  TURNS
};

/* The largest size of a trace, relative to the largest field that could take the mass. */
#define TRACE 0.125
/* The least divisor of the fields' fractions, which is the sum of their capacities, relative to the
   mass that moves. Where all fields rest on a bound, round-off would otherwise set the fractions.
   This decides the result. */
#define LEAST_MIXTURE 1.3e-3

static inline int takes_part(const CoupledBands *coupled, const Band *mover, int32_t k, int32_t i) {
  const Band *band = coupled->bands[k];
  return band != mover && !isinf(band->floor[band->graph->component[i]]);
}

/* Set each field's size: one, or less for a trace. Set its fraction of the mixture at node i, which
   is no larger, since a trace may be the only field there that lies between its bounds. */
static void weigh_fields(const CoupledBands *coupled, const Band *mover, int32_t i, double mass,
                         double *sizes, double *fractions) {
  double largest = 0;
  double mixture = 0;
  for (int32_t k = 0; k < coupled->count; k++) {
    int is_in = takes_part(coupled, mover, k, i);
    sizes[k] = only_if(is_in, coupled->sizes[k]);
    fractions[k] = only_if(is_in, clip(-excess(coupled->bands[k], 0, i), 0, mass / DBL_EPSILON));
    largest = larger(largest, sizes[k]);
    mixture += fractions[k];
  }
  mixture = larger(mixture, LEAST_MIXTURE * mass);
  for (int32_t k = 0; k < coupled->count; k++) {
    sizes[k] = sizes[k] >= TRACE * largest ? 1 : sizes[k] / (TRACE * largest);
    fractions[k] = smaller(ratio(fractions[k], mixture), sizes[k]);
  }
}

/* How much of `mass` field k offers to take in a turn, on its way towards the bound `side`. */
static inline double claim(const CoupledBands *coupled, int32_t k, int32_t i, int32_t side,
                           int32_t turn, double mass) {
  const Band *band = coupled->bands[k];
  const double *sizes = coupled->shares + 2 * coupled->count;
  const double *fractions = sizes + coupled->count;
  double ahead = -excess(band, side, i) - coupled->shares[k];
  double behind = -excess(band, -side, i) + coupled->shares[k];
  switch (turn) {
  case NEEDS:
    return smaller(ahead, -behind);
  case SLACK:
    return k == coupled->slack ? smaller(ahead, mass) : 0;
  case MIXTURE:
    return smaller(smaller(ahead, behind), mass / DBL_EPSILON);
  case BEYOND:
    return smaller(ahead, mass * fractions[k]);
  case ANY:
    return smaller(ahead, mass * sizes[k]);
  case OVERFULL:
    return mass * fractions[k];
  default:
    return mass * sizes[k];
  }
}

/* Set the shares with which the fields other than `mover` take in a mass at node i, or give it. */
static void share_out(const CoupledBands *coupled, const Band *mover, int32_t i, double mass) {
  int32_t side = mass > 0 ? UPPER : LOWER;
  int32_t count = coupled->count;
  double *shares = coupled->shares;
  double *claims = shares + count;
  double whole = fabs(mass);
  double rest = whole;
  for (int32_t k = 0; k < count; k++) {
    shares[k] = 0;
  }
  for (int32_t turn = NEEDS; turn < TURNS; turn++) {
    if (turn == SLACK && coupled->slack < 0) {
      continue;
    }
    if (turn == BEYOND) {
      weigh_fields(coupled, mover, i, whole, claims + count, claims + 2 * count);
    }
    double sum = 0;
    for (int32_t k = 0; k < count; k++) {
      int is_in = takes_part(coupled, mover, k, i);
      sum += claims[k] = is_in ? larger(claim(coupled, k, i, side, turn, rest), 0) : 0;
    }
    if (sum == 0) {
      continue;
    }
    double part = smaller(rest / sum, 1);
    for (int32_t k = 0; k < count; k++) {
      shares[k] += part * claims[k];
    }
    if (sum >= rest * (1 - 4 * DBL_EPSILON)) {
      break;
    }
    rest -= sum;
  }
  for (int32_t k = 0; k < count; k++) {
    shares[k] /= whole;
  }
}

/* Make the potentials sum to zero at each node. All fields have one band. */
void balance_potentials(const CoupledBands *coupled) {
  const Band *band = coupled->bands[0];
  FOR_BAND (place, i, band) {
    double sum = 0;
    for (int32_t k = 0; k < coupled->count; k++) {
      sum += coupled->bands[k]->potential[i];
    }
    double mass = -sum * band->graph->degree[i];
    if (mass == 0) {
      continue;
    }
    share_out(coupled, NULL, i, mass);
    for (int32_t k = 0; k < coupled->count; k++) {
      coupled->bands[k]->potential[i] -= sum * coupled->shares[k];
    }
  }
}

/* For what these nodes have sent one level down, take as much of the other fields from there. */
static void send_back(const CoupledBands *coupled, const Band *sender, const int32_t *nodes,
                      int32_t count) {
  const Graph *graph = sender->graph;
  for (int32_t place = 0; place < count; place++) {
    int32_t i = nodes[place];
    int32_t below = sender->level[i] - 1;
    double sent = sender->potential[i];
    double downhill_weight = 0;
    if (sent == 0) {
      continue;
    }
    FOR_EDGES (e, graph, i) {
      downhill_weight += only_if(sender->level[graph->columns[e]] == below, graph->weights[e]);
    }
    if (sent * downhill_weight == 0) {
      continue;
    }
    share_out(coupled, sender, i, sent * downhill_weight);
    for (int32_t k = 0; k < coupled->count; k++) {
      Band *band = coupled->bands[k];
      double returned = coupled->shares[k] * sent;
      if (returned == 0) {
        continue;
      }
      band->received[i] += returned * downhill_weight;
      band->in_band[i] = band->changed[i] = band->is_unlisted = 1;
      if (i < band->owned) {
        band->flux += fabs(returned * downhill_weight);
      }
      FOR_EDGES (e, graph, i) {
        int32_t j = graph->columns[e];
        int32_t is_below = sender->level[j] == below;
        band->received[j] -= only_if(is_below, returned * graph->weights[e]);
        band->in_band[j] |= is_below;
        band->changed[j] |= is_below;
      }
    }
  }
}

/* Make the redistribution of any of these fields move the others too. */
void link_bands(CoupledBands *coupled) {
  coupled->send_back = send_back;
}

/* The bounds within which a field leaves the later ones a way to make up the sum, if the earlier
   ones stay as they are. */
void condition_bounds(const CoupledBands *coupled, int32_t field, double *lower, double *upper) {
  const Band *band = coupled->bands[field];
  for (int32_t i = 0; i < band->graph->size; i++) {
    double low = 0;
    double high = 0;
    double mass = larger(band->graph->mass[i], DBL_MIN);
    for (int32_t k = 0; k < field; k++) {
      low -= coupled->bands[k]->received[i] / mass;
    }
    high = low += band->box.target[i];
    for (int32_t k = field + 1; k < coupled->count; k++) {
      const Box *box = &coupled->bands[k]->box;
      low -= box->upper[i] - box->target[i];
      high -= box->lower[i] - box->target[i];
    }
    lower[i] = clip(low, band->box.lower[i], band->box.upper[i]);
    upper[i] = clip(high, band->box.lower[i], band->box.upper[i]);
  }
}
