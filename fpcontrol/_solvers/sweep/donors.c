/* The passes of donors.py. Lists have one spare entry, for a candidate that does not belong. */
#include "_solvers/sweep/donors.h"
#include "_solvers/sweep/band_inline.h"

/* What `distance` holds for a changed node that the search has not met. */
#define CHANGED (-2)
/* The same for any other node. */
#define UNCHANGED (-1)
/* The distance of a node that is met, but not yet reached from a changed one. */
#define FAR_AWAY (INT32_MAX / 2)

/* Stores cannot alias a local copy, so its members stay in registers. */
#define LOCAL_SEARCH                                                                               \
  const Graph graph_copy = *original->graph;                                                       \
  const Graph *graph = &graph_copy;                                                                \
  Donors copy = *original;                                                                         \
  Donors *search = &copy

/* Clip the values that the passes give, note which have changed, and list those with capacity. For
   each component, add up the mass that clipping has made, and the capacity. `clipped` gets that
   mass at each node.

   A component's side is the bound to which its capacity is measured. For 0 that is the nearer one,
   and a capacity below the fraction `faint` of the component's range counts as none. */
WIDE void list_donors(Donors *search, const Box *box, const double *received, const double *ranges,
                      double faint, const int32_t *sides, double *sums, double *clipped) {
  const Graph *graph = search->graph;
  int32_t listed = 0;
  for (int32_t first = 0, end; first < graph->size; first = end) {
    end = end_of_run(graph, first);
    int32_t component = graph->component[first];
    const double *lower = box->lower + bound_index(box, first);
    const double *upper = box->upper + bound_index(box, first);
    const double *target = box->target + first;
    const double *mass = graph->mass + first;
    const double *gain = received + first;
    int32_t *distance = search->distance + first;
    double range = ranges[component];
    double ignores_lower = sides[component] == UPPER ? INFINITY : 0;
    double ignores_upper = sides[component] == LOWER ? INFINITY : 0;
    double most = sides[component] ? INFINITY : range;
    double least = sides[component] ? 0 : faint * range;
    double capacities[WIDE_RUN];
    double states[WIDE_RUN];
    double made = 0;
    double capacity = 0;
#pragma omp simd reduction(+ : made, capacity)
    for (int32_t i = 0; i < end - first; i++) {
      double present = target[i] + gain[i] / larger(mass[i], DBL_MIN);
      double value = clip(present, lower[i], upper[i]);
      double room = smaller(value - lower[i] + ignores_lower, upper[i] - value + ignores_upper);
      /* Towards an absent bound, the range stands for the room. */
      room = smaller(room, room < INFINITY ? most : range);
      capacities[i] = mass[i] * larger(room - least, 0);
      states[i] = value == target[i] ? UNCHANGED : CHANGED;
      made += clipped[first + i] = mass[i] * (value - present);
      capacity += capacities[i];
    }
#pragma omp simd
    for (int32_t i = 0; i < end - first; i++) {
      distance[i] = (int32_t)states[i];
    }
    for (int32_t i = 0; capacity > 0 && i < end - first; i++) {
      search->donors[listed] = first + i;
      search->capacities[listed] = capacities[i];
      listed += capacities[i] > 0;
    }
    sums[2 * component] += made;
    sums[2 * component + 1] += capacity;
  }
  search->donor_count = listed;
  search->layers = search->grown = search->near_count = search->source_count = 0;
}

/* Meet a node, if it may be met and has not been. Whether it has varies at random, so the searches
   avoid a branch on that. */
static inline void meet(Donors *search, int32_t i, int may_meet) {
  int32_t state = search->distance[i];
  int is_nearby = may_meet & (state == UNCHANGED);
  search->distance[i] = is_nearby ? FAR_AWAY : state;
  search->nearby[search->near_count] = i;
  search->near_count += is_nearby;
  if (may_meet & (state == CHANGED)) {
    search->distance[i] = 0;
    search->sources[search->source_count++] = i;
  }
}

/* Meet the nodes within reach of a donor, or of another rank, which may have one. The search ends
   at each changed node, since no shortest path from the changed nodes passes through another. */
void search_from_donors(Donors *original, int32_t reach) {
  LOCAL_SEARCH;
  for (int32_t place = 0; place < search->near_count; place++) {
    search->distance[search->nearby[place]] = FAR_AWAY;
  }
  for (int32_t place = 0; !search->layers && place < search->donor_count; place++) {
    meet(search, search->donors[place], 1);
  }
  for (int32_t place = 0; !search->layers && place < search->border_size; place++) {
    meet(search, search->border[place], 1);
  }
  for (; search->layers < reach && search->grown < search->near_count; search->layers++) {
    for (int32_t end = search->near_count; search->grown < end; search->grown++) {
      fetch_row(graph, search->nearby + search->grown, end - search->grown);
      FOR_EDGES (e, graph, search->nearby[search->grown]) {
        int32_t j = graph->columns[e];
        meet(search, j, (j < graph->size) & (graph->weights[e] > 0));
      }
    }
  }
  *original = copy;
}

/* Find the distances from the sources within this rank, up to the reach. */
void spread_from_sources(Donors *original, int32_t reach) {
  LOCAL_SEARCH;
  int32_t *distance = search->distance;
  int32_t *queue = search->queue;
  int32_t tail = search->source_count;
  memcpy(queue, search->sources, tail * sizeof(int32_t));
  for (int32_t next = 1, head = 0; next <= reach && head < tail; next++) {
    for (int32_t end = tail; head < end; head++) {
      fetch_row(graph, queue + head, tail - head);
      FOR_EDGES (e, graph, queue[head]) {
        int32_t j = graph->columns[e];
        int32_t known = distance[j];
        int is_new = (known > next) & (j < graph->size) & (graph->weights[e] > 0);
        distance[j] = is_new ? next : known;
        queue[tail] = j;
        tail += is_new;
      }
    }
  }
}

/* Lower them by the paths that come through ghosts. The queue is a ring, since a node may be
   lowered more than once. Return whether any was. */
int32_t spread_from_ghosts(Donors *original, int32_t reach) {
  LOCAL_SEARCH;
  int32_t *distance = search->distance;
  int32_t *queue = search->queue;
  uint8_t *queued = search->queued;
  int32_t size = graph->size;
  int32_t head = 0;
  int32_t tail = 0;
  for (int32_t place = 0; place < search->border_size; place++) {
    int32_t i = search->border[place];
    FOR_EDGES (e, graph, i) {
      int32_t next = distance[graph->columns[e]] + 1;
      if (graph->columns[e] >= size && next < distance[i] && next <= reach &&
          graph->weights[e] > 0) {
        distance[i] = next;
        queue[tail] = i;
        tail += !queued[i];
        queued[i] = 1;
      }
    }
  }
  int32_t was_lowered = tail > 0;
  while (head != tail) {
    int32_t i = queue[head];
    int32_t next = distance[i] + 1;
    head = head == size ? 0 : head + 1;
    queued[i] = 0;
    if (next > reach) {
      continue;
    }
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      if (distance[j] > next && j < size && graph->weights[e] > 0) {
        distance[j] = next;
        if (!queued[j]) {
          queued[j] = 1;
          queue[tail] = j;
          tail = tail == size ? 0 : tail + 1;
        }
      }
    }
  }
  return was_lowered;
}

/* The capacity of a donor if it lies within its component's reach, and else zero. */
static inline double within_reach(const Donors *search, const int32_t *reaches, int32_t place) {
  int32_t i = search->donors[place];
  return only_if(search->distance[i] <= reaches[search->graph->component[i]],
                 search->capacities[place]);
}

/* Add up that capacity for each component. */
void sum_within_reach(const Donors *search, const int32_t *reaches, double *sums) {
  const int32_t *components = search->graph->component;
  for (int32_t place = 0; place < search->donor_count;) {
    int32_t component = components[search->donors[place]];
    double sum = 0;
    for (; place < search->donor_count && components[search->donors[place]] == component; place++) {
      sum += within_reach(search, reaches, place);
    }
    sums[component] += sum;
  }
}

/* Give each donor its component's fraction of that capacity, and let it join the band. */
void share_out(const Donors *search, const int32_t *reaches, const double *fractions,
               double *received, uint8_t *in_band) {
  for (int32_t place = 0; place < search->donor_count; place++) {
    int32_t i = search->donors[place];
    double share = fractions[search->graph->component[i]] * within_reach(search, reaches, place);
    received[i] += share;
    in_band[i] |= share != 0;
  }
}
