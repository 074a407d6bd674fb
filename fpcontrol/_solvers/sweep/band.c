/* Sweep and drain. Each step depends on the graph alone, not on the order of its nodes.

   Signs vary at random in the band, so the loops avoid branches on them: a list is built by storing
   every candidate and advancing past those that belong. Lists therefore have one spare entry. */
#include "_solvers/sweep/band.h"
#include "_solvers/sweep/coupled_bands.h"
#include "_solvers/sweep/band_inline.h"

#define UNREACHED INT32_MAX

/* A drain visits the nodes level by level, an order that the processor cannot foresee. So their rows
   are fetched this many nodes ahead, and where those start twice as many. */
#define AHEAD 6

static inline void fetch_row(const Graph *g, const int32_t *nodes, int32_t left) {
  if (left > 2 * AHEAD) __builtin_prefetch(g->indptr + nodes[2 * AHEAD]);
  if (left <= AHEAD) return;
  int32_t start = g->indptr[nodes[AHEAD]], last = g->indptr[nodes[AHEAD] + 1] - 1;
  __builtin_prefetch(g->columns + start), __builtin_prefetch(g->columns + last);
  __builtin_prefetch(g->weights + start), __builtin_prefetch(g->weights + (start + (last - start) / 2));
  __builtin_prefetch(g->weights + last);
}

void largest_by_component(const Graph *g, const Box *box, double *largest) {
  for (int32_t i = 0; i < g->size; i++) {
    double violation = larger(box->lower[i] - box->target[i], box->target[i] - box->upper[i]);
    largest[g->component[i]] = larger(largest[g->component[i]], violation);
  }
}

void list_band(Band *b) {
  const uint8_t *in_band = b->in_band;
  int32_t count = 0, size = b->graph->size, *band = b->band;
  for (int32_t first = 0; first < size; first += 8)
    if (!none_of_eight(in_band + first))
#pragma GCC unroll 8
      for (int32_t k = 0; k < 8; k++) {
        band[count] = first + k;
        count += in_band[first + k];
      }
  b->band_size = count;
  b->is_unlisted = 0;
}

/* Forget the last problem, and start the band at the violations that matter. */
WIDE void open_band(Band *b) {
  BAND(i) b->received[i] = 0;
  if (b->layers) memset(b->changed, 0, b->owned);
  for (int32_t first = 0, end; first < b->graph->size; first = end) {
    double floor = b->floor[b->graph->component[first]];
    int32_t at = bound_index(&b->box, first);
    const double *target = b->box.target + first, *lower = b->box.lower + at, *upper = b->box.upper + at;
    uint8_t *in_band = b->in_band + first;
    end = end_of_run(b->graph, first);
#pragma omp simd
    for (int32_t i = 0; i < end - first; i++)
      in_band[i] = larger(lower[i] - target[i], target[i] - upper[i]) > floor;
  }
  list_band(b);
}

/* The potential that minimizes the dual energy at one node, if the others take `pull` from it. */
static inline double relaxed(const Band *b, int32_t i, double pull) {
  double flow = pull + clip(-pull, least(b, i), most(b, i));
  double degree = b->graph->degree[i];
  return only_if((fabs(flow) > negligible(b, i)) & (degree > 0), flow) / larger(degree, DBL_MIN);
}

/* Take the new potentials from `steps`, and let the neighbours of each new one join the band. */
static void adopt_potentials(Band *band, int32_t end) {
  LOCAL_COPY;
  int32_t count = 0;
  BAND(i) {
    if (i >= end) break;
    b->queue[count] = i;
    count += (fabs(b->steps[k_]) > 0) > (fabs(b->potential[i]) > 0);
    b->potential[i] = b->steps[k_];
  }
  for (int32_t k = 0; k < count; k++) EDGES(e, b->queue[k]) b->in_band[g->columns[e]] = 1;
  list_band(band);
  /* All of the band is news. */
  if (b->layers) memcpy(b->changed, b->in_band, b->owned);
}

/* Set the masses that the potential moves, and clear it. */
void apply_potentials(Band *band, int32_t valid) {
  LOCAL_COPY;
  double *p = b->potential, flux = 0;
  int32_t end = end_of_layers(b, valid - 1);
  if (b->layers) memcpy(b->changed, b->in_band, b->owned);
  BAND(i) {
    if (i >= end) break;
    double gain = 0, size = 0, own = p[i];
    EDGES(e, i) {
      double flow = g->weights[e] * (own - p[g->columns[e]]);
      gain += flow;
      size += fabs(flow);
    }
    b->received[i] = gain;
    if (i < b->owned) flux += size;
  }
  BAND(i) p[i] = 0;
  band->flux = flux / 2;
}

/* The first sweep of projected Jacobi on the dual energy. From a potential of zero, it spoils no layer. */
void start_relaxing(Band *band) {
  Band copy = *band, *b = &copy;
  BAND(i) b->steps[k_] = relaxed(b, i, 0);
  adopt_potentials(band, b->graph->size);
}

/* Further sweeps. */
void relax_band(Band *band, int32_t sweeps, int32_t valid) {
  LOCAL_COPY;
  for (int32_t sweep = 1; sweep <= sweeps; sweep++) {
    int32_t end = end_of_layers(b, valid - sweep);
    copy.band_size = band->band_size;
    BAND(i) {
      if (i >= end) break;
      double pull = 0;
      EDGES(e, i) pull += g->weights[e] * b->potential[g->columns[e]];
      b->steps[k_] = relaxed(b, i, pull);
    }
    adopt_potentials(band, end);
  }
}

/* Measure what is left at the owned nodes. */
void measure_band(const Band *band, Remainder *found) {
  LOCAL_COPY;
  double under = 0, over = 0, above = 0, below = 0, violation = 0;
  BAND(i) {
    if (i >= b->owned) break;
    double low = excess(b, LOWER, i), high = excess(b, UPPER, i), worse = larger(low, high);
    above = larger(above, -low);
    below = larger(below, -high);
    if (worse > negligible(b, i)) {
      under = larger(under, low);
      over = larger(over, high);
      violation = larger(violation, worse / b->graph->mass[i]);
    }
  }
  *found = (Remainder){{under, above}, {over, below}, violation, 0};
}

/* Put the values of the owned nodes of the band, within bounds, into `steps`, and count them. */
int32_t band_values(const Band *band) {
  LOCAL_COPY;
  const double *target = b->box.target, *lower = b->box.lower, *upper = b->box.upper;
  int32_t count = 0;
  BAND(i) {
    if (i >= b->owned) break;
    int32_t at = bound_index(&b->box, i);
    double gain = b->received[i], lo = lower[at], hi = upper[at];
    double value = clip(target[i] + gain / larger(b->graph->mass[i], DBL_MIN), lo, hi);
    /* A node that was brought to a bound lies on it to the last bit. */
    double round_off = 4 * DBL_EPSILON * fabs(value - target[i]);
    value = value - lo < round_off ? lo : value;
    b->steps[count++] = hi - value < round_off ? hi : value;
  }
  return count;
}

static inline int32_t binary_exponent(double x) {
  uint64_t bits;
  memcpy(&bits, &x, 8);
  return (int32_t)(bits >> 52 & 0x7ff) - 1023;
}

/* Make the band the region. A node whose value has the room r on both sides starts at the level
   1 + ceil(-floor(log2(min(r / top, 1))) / 2): level 1 with the room `top`, and one more for each factor
   of four less, for `depth` levels. A weak plume thus has a basin of its own. */
void seed_band(Band *band, double top, int32_t depth) {
  LOCAL_COPY;
  BAND(i) {
    double room = -excess(b, 0, i), ample = top * larger(g->mass[i], DBL_MIN);
    int32_t below = (1 - binary_exponent(only_if(room > 0, smaller(room, ample)) / ample)) >> 1;
    b->level[i] = (1 + below) | (UNREACHED * (below >= depth));
    b->region[k_] = i;
  }
  band->region_size = b->band_size;
}

static inline void enter(Band *b, int32_t side, double need, int32_t i) {
  b->level[i] = -excess(b, side, i) >= need ? 1 : UNREACHED;
  b->region[b->region_size++] = i;
  b->changed[i] = 1;
}

/* Start a region at each excess. */
void seed_excess(Band *b, int32_t side, double need) {
  b->region_is_new = 1;
  b->grown = 0;
  BAND(i) if (excess(b, side, i) > negligible(b, i)) enter(b, side, need, i);
}

/* Extend it by so many edges, but not beyond the nodes with the room `need`, which start at level 1.
   A larger region gives the same result. */
void grow_region(Band *b, int32_t side, double need, int32_t edges) {
  const Graph *g = b->graph;
  for (int32_t layer = 0; layer < edges; layer++)
    for (int32_t end = b->region_size; b->grown < end; b->grown++)
      if (b->level[b->region[b->grown]] == UNREACHED)
        EDGES(e, b->region[b->grown])
          if (!b->level[g->columns[e]] && g->weights[e] > 0) enter(b, side, need, g->columns[e]);
}

/* Sort the region's nodes of levels [from, to) into order; ends[l - from] is where level l ends. */
static void sort_by_level(Band *b, int32_t from, int32_t to, int32_t *ends) {
  int32_t count = 0, *chosen = b->queue, sizes[LEVELS_AT_ONCE] = {0};
  const int32_t *level = b->level;
  REGION(i) {
    chosen[count] = i;
    count += (uint32_t)(level[i] - from) < (uint32_t)(to - from);
  }
  for (int32_t k = 0; k < count; k++) sizes[level[chosen[k]] - from]++;
  for (int32_t l = 0, start = 0; l < to - from; start += sizes[l++]) ends[l] = start;
  for (int32_t k = 0; k < count; k++) b->order[ends[level[chosen[k]] - from]++] = chosen[k];
}

/* Breadth first: the nodes of levels [from, to) lower their neighbours to the next level. */
void spread_levels(Band *band, int32_t from, int32_t to, int32_t valid) {
  LOCAL_COPY;
  int32_t ends[LEVELS_AT_ONCE], *level = b->level, *queue = b->queue, head = 0, tail = 0;
  sort_by_level(b, from, to, ends);
  for (int32_t l = from, seed = 0; l < to; l++) {
    for (; seed < ends[l - from]; seed++) {
      queue[tail] = b->order[seed];
      tail += level[b->order[seed]] == l;
    }
    for (int32_t end = tail, last = end_of_layers(b, valid--); head < end; head++) {
      fetch_row(g, queue + head, tail - head);
      if (queue[head] >= last) continue;
      EDGES(e, queue[head]) {
        int32_t j = g->columns[e];
        if (level[j] > l + 1 && g->weights[e] > 0) level[j] = l + 1, queue[tail++] = j;
      }
    }
  }
  for (int32_t k = 0; b->layers && k < tail; k++) b->changed[queue[k]] |= level[queue[k]] > from;
}

/* Survey the owned nodes, once the levels up to `to` are final. */
void survey_levels(const Band *b, int32_t side, int32_t to, Survey *found) {
  double unplaced = 0;
  int32_t highest = 0, alive = 0;
  REGION(i) {
    if (i >= b->owned) continue;
    int32_t level = b->level[i];
    alive |= (level >= to) & (level != UNREACHED);
    if (level <= highest) continue;
    double mass = excess(b, side, i);
    if (mass <= negligible(b, i)) continue;
    if (level > to) unplaced = larger(unplaced, mass);
    else highest = level;
  }
  *found = (Survey){unplaced, highest, alive};
}

/* From level `to` down to the one above `from`, each node takes in what the level above has sent,
   and sends its excess one level down. The potential holds what it sends over a unit of weight.
   Unless `coupled` is null, its other fields send as much back. */
void redistribute(Band *band, int32_t side, int32_t from, int32_t to, int32_t valid, const CoupledBands *coupled) {
  LOCAL_COPY;
  int32_t ends[LEVELS_AT_ONCE];
  const int32_t *level = b->level;
  double *sent = b->potential, flux = 0;
  sort_by_level(b, from + 1, to + 1, ends);
  for (int32_t l = to; l > from; l--) {
    int32_t start = l - 1 > from ? ends[l - from - 2] : 0, end = ends[l - from - 1];
    int32_t last = end_of_layers(b, --valid), kept = start;
    for (int32_t k = start; k < end; k++) kept += (b->order[kept] = b->order[k]) < last;
    end = kept;
    /* No node has level 0 within the region, nor -1 anywhere. */
    int32_t below = l > 1 ? l - 1 : -1;
    for (int32_t k = start; k < end; k++) {
      int32_t i = b->order[k];
      double gain = b->received[i], ways = 0;
      fetch_row(g, b->order + k, end - k);
      EDGES(e, i) {
        int32_t j = g->columns[e];
        gain += g->weights[e] * sent[j];
        ways += only_if(level[j] == below, g->weights[e]);
      }
      double lo = side == UPPER ? -INFINITY : least(b, i), hi = side == LOWER ? INFINITY : most(b, i);
      double rest = gain - clip(gain, lo, hi);
      rest = only_if((fabs(rest) > negligible(b, i)) & (ways > 0), rest);
      b->changed[i] |= (gain != b->received[i]) | (rest != 0);
      b->received[i] = gain - rest;
      b->steps[k] = rest / larger(ways, DBL_MIN);
      if (i < b->owned) flux += fabs(rest);
    }
    for (int32_t k = start; k < end; k++) sent[b->order[k]] = b->steps[k];
    if (coupled) send_back(coupled, band, b->order + start, end - start);
  }
  band->flux += flux;
}

/* End a drain. The nodes that it has changed join the band. */
void clear_region(Band *band) {
  LOCAL_COPY;
  REGION(i) {
    b->level[i] = 0;
    b->potential[i] = 0;
  }
  if (b->region_is_new) {
    REGION(i) b->in_band[i] |= b->received[i] != 0;
    list_band(band);
  }
  band->region_size = band->region_is_new = 0;
}

/* The whole first pass on a rank that has no neighbours, in one call. On a small mesh, going back to
   Python between the moves would cost more than they do. */
void first_pass_alone(Band *b, int32_t sweeps, double top, int32_t depth, int32_t farthest,
                      Remainder *found) {
  Survey survey;
  open_band(b);
  start_relaxing(b);
  relax_band(b, sweeps - 1, INT32_MAX);
  apply_potentials(b, INT32_MAX);
  seed_band(b, top, depth);
  spread_levels(b, 1, farthest, INT32_MAX);
  survey_levels(b, 0, farthest, &survey);
  redistribute(b, 0, 0, (int32_t)survey.highest, INT32_MAX, NULL);
  clear_region(b);
  measure_band(b, found);
}
