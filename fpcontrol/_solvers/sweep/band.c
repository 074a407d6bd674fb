/* The Jacobi sweeps, and the redistribution along breadth-first levels. Each step depends on the
   graph alone, not on the order of its nodes.

   Signs vary at random in the band, so the loops avoid branches on them: a list is built by storing
   every candidate and advancing past those that belong. Lists therefore have one spare entry. */
#include "_solvers/sweep/band.h"
#include "_solvers/sweep/band_inline.h"

#define UNREACHED INT32_MAX
typedef char runs_fit_uniform_bounds[WIDE_RUN <= UNIFORM_ENTRIES ? 1 : -1];

void largest_by_component(const Graph *graph, const Box *box, double *largest) {
  for (int32_t i = 0; i < graph->size; i++) {
    double violation = larger(box->lower[i] - box->target[i], box->target[i] - box->upper[i]);
    largest[graph->component[i]] = larger(largest[graph->component[i]], violation);
  }
}

void list_band(Band *band) {
  const uint8_t *in_band = band->in_band;
  int32_t count = 0;
  int32_t size = band->graph->size;
  int32_t *nodes = band->nodes;
  for (int32_t first = 0; first < size; first += 8) {
    if (!none_of_eight(in_band + first))
#pragma GCC unroll 8
      for (int32_t k = 0; k < 8; k++) {
        nodes[count] = first + k;
        count += in_band[first + k];
      }
  }
  band->size = count;
  band->is_unlisted = 0;
}

/* Forget the last problem, and start the band at the violations that matter. */
WIDE void open_band(Band *band) {
  FOR_BAND (place, i, band) {
    band->received[i] = 0;
  }
  if (band->layers) {
    memset(band->changed, 0, band->owned);
  }
  for (int32_t first = 0, end; first < band->graph->size; first = end) {
    double floor = band->floor[band->graph->component[first]];
    int32_t at = bound_index(&band->box, first);
    const double *target = band->box.target + first;
    const double *lower = band->box.lower + at;
    const double *upper = band->box.upper + at;
    uint8_t *in_band = band->in_band + first;
    end = end_of_run(band->graph, first);
#pragma omp simd
    for (int32_t i = 0; i < end - first; i++) {
      in_band[i] = larger(lower[i] - target[i], target[i] - upper[i]) > floor;
    }
  }
  list_band(band);
}

/* The potential that minimizes the dual energy at one node, if the others take `pull` from it. */
static inline double relaxed(const Band *band, int32_t i, double pull) {
  double flow = pull + clip(-pull, least(band, i), most(band, i));
  double degree = band->graph->degree[i];
  return only_if((fabs(flow) > negligible(band, i)) & (degree > 0), flow) / larger(degree, DBL_MIN);
}

/* Relax each node for the pull in `steps`, and let the neighbours of each new potential join the
   band. The short loops let the processor work on several nodes at once. */
static void adopt_potentials(Band *original, int32_t end) {
  LOCAL_COPY(band, graph, original);
  int32_t *is_new = band->order;
  int32_t count = 0;
  FOR_BAND (place, i, band) {
    if (i >= end) {
      break;
    }
    double next = relaxed(band, i, band->steps[place]);
    is_new[place] = (fabs(next) > 0) > (fabs(band->potential[i]) > 0);
    band->potential[i] = next;
  }
  FOR_BAND (place, i, band) {
    if (i >= end) {
      break;
    }
    band->queue[count] = i;
    count += is_new[place];
  }
  for (int32_t k = 0; k < count; k++) {
    FOR_EDGES (e, graph, band->queue[k]) {
      band->in_band[graph->columns[e]] = 1;
    }
  }
  if (count || band->is_unlisted) {
    list_band(original);
  }
  /* All of the band has changed. */
  if (band->layers) {
    memcpy(band->changed, band->in_band, band->owned);
  }
}

/* Set the masses that the potential moves, and clear it. */
void apply_potentials(Band *original, int32_t valid) {
  LOCAL_COPY(band, graph, original);
  double *p = band->potential;
  double flux = 0;
  int32_t end = end_of_layers(band, valid - 1);
  if (band->layers) {
    memcpy(band->changed, band->in_band, band->owned);
  }
  FOR_BAND (place, i, band) {
    if (i >= end) {
      break;
    }
    double gain = 0;
    double size = 0;
    double at_node = p[i];
    FOR_EDGES (e, graph, i) {
      double flow = graph->weights[e] * (at_node - p[graph->columns[e]]);
      gain += flow;
      size += fabs(flow);
    }
    band->received[i] = gain;
    if (i < band->owned) {
      flux += size;
    }
  }
  FOR_BAND (place, i, band) {
    p[i] = 0;
  }
  original->flux = flux / 2;
}

/* The band lies in short pieces all over the mesh, so fetch what the sweeps will need of a node. */
static inline void fetch_node(const Band *band, int32_t place) {
  fetch_row(band->graph, band->nodes + place, band->size - place);
  if (band->size - place > 2 * AHEAD) {
    int32_t i = band->nodes[place + 2 * AHEAD];
    __builtin_prefetch(band->graph->degree + i);
    __builtin_prefetch(band->graph->mass + i);
    __builtin_prefetch(band->potential + i);
    __builtin_prefetch(band->level + i);
  }
}

/* The first sweep of projected Jacobi on the dual energy. From a potential of zero, it spoils no
   layer. */
void start_relaxing(Band *original) {
  Band copy = *original;
  Band *band = &copy;
  for (int32_t place = 0; place < band->size; place++) {
    fetch_node(band, place);
    band->steps[place] = 0;
  }
  adopt_potentials(original, band->graph->size);
}

/* The sum of m_ij p_j over a row, in two parts, since each addition waits for the one before. */
static inline double weighted_sum(const Graph *graph, const double *p, int32_t i) {
  int64_t e = graph->indptr[i];
  int64_t last = graph->indptr[i + 1] - 1;
  double even = 0;
  double odd = 0;
  for (; e < last; e += 2) {
    even += graph->weights[e] * p[graph->columns[e]];
    odd += graph->weights[e + 1] * p[graph->columns[e + 1]];
  }
  return even + odd + only_if(e == last, graph->weights[last] * p[graph->columns[last]]);
}

/* Further sweeps. */
void relax_band(Band *original, int32_t sweeps, int32_t valid) {
  LOCAL_COPY(band, graph, original);
  for (int32_t sweep = 1; sweep <= sweeps; sweep++) {
    int32_t end = end_of_layers(band, valid - sweep);
    band->size = original->size;
    FOR_BAND (place, i, band) {
      if (i >= end) {
        break;
      }
      if (sweep == 1) {
        fetch_row(graph, band->nodes + place, band->size - place);
      }
      band->steps[place] = weighted_sum(graph, band->potential, i);
    }
    adopt_potentials(original, end);
  }
}

/* Measure what is left at the owned nodes. */
void measure_band(const Band *original, Remainder *found) {
  LOCAL_COPY(band, graph, original);
  double under = 0;
  double over = 0;
  double above = 0;
  double below = 0;
  double violation = 0;
  FOR_BAND (place, i, band) {
    if (i >= band->owned) {
      break;
    }
    double low = excess(band, LOWER, i);
    double high = excess(band, UPPER, i);
    double worse = larger(low, high);
    above = larger(above, -low);
    below = larger(below, -high);
    if (worse > negligible(band, i)) {
      under = larger(under, low);
      over = larger(over, high);
      violation = larger(violation, worse / band->graph->mass[i]);
    }
  }
  *found = (Remainder){{under, above}, {over, below}, violation, 0};
}

/* Put the values of the owned nodes of the band, within bounds, into `steps`, and count them. */
int32_t band_values(const Band *original) {
  LOCAL_COPY(band, graph, original);
  const double *target = band->box.target;
  const double *lower = band->box.lower;
  const double *upper = band->box.upper;
  int32_t count = 0;
  FOR_BAND (place, i, band) {
    if (i >= band->owned) {
      break;
    }
    int32_t at = bound_index(&band->box, i);
    double gain = band->received[i];
    double lo = lower[at];
    double hi = upper[at];
    double value = clip(target[i] + gain / larger(band->graph->mass[i], DBL_MIN), lo, hi);
    /* A node that was brought to a bound lies on it to the last bit. */
    double round_off = 4 * DBL_EPSILON * fabs(value - target[i]);
    value = value - lo < round_off ? lo : value;
    band->steps[count++] = hi - value < round_off ? hi : value;
  }
  return count;
}

/* Make the band the region. A node whose value has the capacity r on both sides starts at the level
   1 + ceil(-floor(log2(min(r / top, 1))) / 2): level 1 with the capacity `top`, and one more for
   each factor of four less, for `depth` levels. A weak plume thus has a basin of its own. */
void seed_band(Band *original, double threshold, int32_t depth) {
  LOCAL_COPY(band, graph, original);
  FOR_BAND (place, i, band) {
    double capacity = -excess(band, 0, i);
    double threshold_mass = threshold * larger(graph->mass[i], DBL_MIN);
    int32_t below = (1 - binary_exponent(only_if(capacity > 0, smaller(capacity, threshold_mass)) /
                                         threshold_mass)) >>
                    1;
    band->level[i] = (1 + below) | (UNREACHED * (below >= depth));
    band->region[place] = i;
  }
  original->region_size = band->size;
}

static inline void enter(Band *band, int32_t side, double need, int32_t i) {
  band->level[i] = -excess(band, side, i) >= need ? 1 : UNREACHED;
  band->region[band->region_size++] = i;
  band->changed[i] = 1;
}

/* Start a region at each excess. */
void seed_excess(Band *band, int32_t side, double need) {
  band->region_is_new = 1;
  band->grown = 0;
  FOR_BAND (place, i, band) {
    if (excess(band, side, i) > larger(negligible(band, i), band->least_sent)) {
      enter(band, side, need, i);
    }
  }
}

/* Extend it by so many edges, but not beyond the nodes with the capacity `need`, which start at
   level 1. A larger region gives the same result. */
void grow_region(Band *band, int32_t side, double need, int32_t edges) {
  const Graph *graph = band->graph;
  for (int32_t layer = 0; layer < edges; layer++) {
    for (int32_t end = band->region_size; band->grown < end; band->grown++) {
      if (band->level[band->region[band->grown]] == UNREACHED) {
        FOR_EDGES (e, graph, band->region[band->grown]) {
          if (!band->level[graph->columns[e]] && graph->weights[e] > 0) {
            enter(band, side, need, graph->columns[e]);
          }
        }
      }
    }
  }
}

/* Start a search from the region's nodes with less than the capacity `need`. It gives each other
   node the level 1 + d, where d is its depth within the capacity. */
void seed_outside_capacity(Band *band, int32_t side, double need) {
  FOR_REGION (place, i, band) {
    band->level[i] = -excess(band, side, i) >= need ? UNREACHED : 1;
  }
}

/* Turn those levels over, so that mass flows into the capacity and on to the given depth. */
void seed_inside_capacity(Band *band, int32_t depth) {
  FOR_REGION (place, i, band) {
    int32_t within = band->level[i] - 1;
    band->level[i] = !within ? UNREACHED : within < depth ? 1 + depth - within : 1;
  }
}

/* Sort the region's nodes of levels [from, to) into order; ends[l - from] is where level l ends. */
static void sort_by_level(Band *band, int32_t from, int32_t to, int32_t *ends) {
  int32_t count = 0;
  int32_t *chosen = band->queue;
  int32_t sizes[LEVELS_AT_ONCE] = {0};
  const int32_t *level = band->level;
  FOR_REGION (place, i, band) {
    chosen[count] = i;
    count += (uint32_t)(level[i] - from) < (uint32_t)(to - from);
  }
  for (int32_t k = 0; k < count; k++) {
    sizes[level[chosen[k]] - from]++;
  }
  for (int32_t l = 0, start = 0; l < to - from; start += sizes[l++]) {
    ends[l] = start;
  }
  for (int32_t k = 0; k < count; k++) {
    band->order[ends[level[chosen[k]] - from]++] = chosen[k];
  }
}

/* Breadth first: the nodes of levels [from, to) lower their neighbours to the next level. */
void spread_levels(Band *original, int32_t from, int32_t to, int32_t valid) {
  LOCAL_COPY(band, graph, original);
  int32_t ends[LEVELS_AT_ONCE];
  int32_t *level = band->level;
  int32_t *queue = band->queue;
  int32_t head = 0;
  int32_t tail = 0;
  sort_by_level(band, from, to, ends);
  for (int32_t l = from, seed = 0; l < to; l++) {
    for (; seed < ends[l - from]; seed++) {
      queue[tail] = band->order[seed];
      tail += level[band->order[seed]] == l;
    }
    for (int32_t end = tail, last = end_of_layers(band, valid--); head < end; head++) {
      fetch_row(graph, queue + head, tail - head);
      if (queue[head] >= last) {
        continue;
      }
      FOR_EDGES (e, graph, queue[head]) {
        int32_t j = graph->columns[e];
        if (level[j] > l + 1 && graph->weights[e] > 0) {
          level[j] = l + 1;
          queue[tail++] = j;
        }
      }
    }
  }
  for (int32_t k = 0; band->layers && k < tail; k++) {
    band->changed[queue[k]] |= level[queue[k]] > from;
  }
}

/* Survey the owned nodes, once the levels up to `to` are final. */
void survey_levels(const Band *band, int32_t side, int32_t to, Survey *found) {
  double unplaced = 0;
  int32_t highest = 0;
  int32_t alive = 0;
  FOR_REGION (place, i, band) {
    if (i >= band->owned) {
      continue;
    }
    int32_t level = band->level[i];
    alive |= (level >= to) & (level != UNREACHED);
    if (level <= highest) {
      continue;
    }
    double mass = excess(band, side, i);
    if (mass <= negligible(band, i)) {
      continue;
    }
    if (level > to) {
      unplaced = larger(unplaced, mass);
    } else {
      highest = level;
    }
  }
  *found = (Survey){unplaced, highest, alive};
}

/* From level `to` down to the one above `from`, each node takes in what the level above has sent,
   and sends its excess one level down. The potential holds what it sends over a unit of weight.
   Unless `coupled` is null, its other fields send as much back. */
void redistribute(Band *original, int32_t side, int32_t from, int32_t to, int32_t valid,
                  const CoupledBands *coupled) {
  LOCAL_COPY(band, graph, original);
  int32_t ends[LEVELS_AT_ONCE];
  const int32_t *level = band->level;
  double *sent = band->potential;
  sort_by_level(band, from + 1, to + 1, ends);
  for (int32_t l = to; l > from; l--) {
    int32_t start = l - 1 > from ? ends[l - from - 2] : 0;
    int32_t end = ends[l - from - 1];
    int32_t last = end_of_layers(band, --valid);
    int32_t kept = start;
    for (int32_t k = start; k < end; k++) {
      kept += (band->order[kept] = band->order[k]) < last;
    }
    end = kept;
    /* No node has level 0 within the region, nor -1 anywhere. */
    int32_t below = l > 1 ? l - 1 : -1;
    /* A sum for each level has the same round-off wherever the ranks' exchanges fall. */
    double flux = 0;
    for (int32_t k = start; k < end; k++) {
      int32_t i = band->order[k];
      double gain = band->received[i];
      double downhill_weight = 0;
      fetch_row(graph, band->order + k, end - k);
      FOR_EDGES (e, graph, i) {
        int32_t j = graph->columns[e];
        gain += graph->weights[e] * sent[j];
        downhill_weight += only_if(level[j] == below, graph->weights[e]);
      }
      double lo = side == UPPER ? -INFINITY : least(band, i);
      double hi = side == LOWER ? INFINITY : most(band, i);
      double rest = gain - clip(gain, lo, hi);
      int matters = fabs(rest) > larger(negligible(band, i), band->least_sent);
      rest = only_if(matters & (downhill_weight > 0), rest);
      band->changed[i] |= (gain != band->received[i]) | (rest != 0);
      band->received[i] = gain - rest;
      band->steps[k] = rest / larger(downhill_weight, DBL_MIN);
      if (i < band->owned) {
        flux += fabs(rest);
      }
    }
    for (int32_t k = start; k < end; k++) {
      sent[band->order[k]] = band->steps[k];
    }
    if (coupled) {
      coupled->send_back(coupled, original, band->order + start, end - start);
    }
    original->flux += flux;
  }
}

/* End a redistribution. The nodes that it has changed join the band. */
void clear_region(Band *original) {
  LOCAL_COPY(band, graph, original);
  FOR_REGION (place, i, band) {
    band->level[i] = 0;
    band->potential[i] = 0;
  }
  if (band->region_is_new) {
    FOR_REGION (place, i, band) {
      band->in_band[i] |= band->received[i] != 0;
    }
    list_band(original);
  }
  original->region_size = original->region_is_new = 0;
  original->least_sent = 0;
}

/* The whole first pass on a rank that has no neighbours, in one call. On a small mesh, going back
   to Python between the moves would cost more than they do. */
void first_pass_alone(Band *band, int32_t sweeps, double threshold, int32_t depth, int32_t farthest,
                      Remainder *found) {
  Survey survey;
  open_band(band);
  start_relaxing(band);
  relax_band(band, sweeps - 1, INT32_MAX);
  apply_potentials(band, INT32_MAX);
  seed_band(band, threshold, depth);
  spread_levels(band, 1, farthest, INT32_MAX);
  survey_levels(band, 0, farthest, &survey);
  redistribute(band, 0, 0, (int32_t)survey.highest, INT32_MAX, NULL);
  clear_region(band);
  measure_band(band, found);
}
