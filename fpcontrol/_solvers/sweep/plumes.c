/* The passes of plumes.py. A node's margin is its distance to the nearer bound, and is negative
   beyond it. */
#include "_solvers/sweep/plumes.h"
#include "_kernels/inline.h"

enum { QUIET, RAISED, JOINED };

static inline double margin(const Box *box, int32_t i) {
  int32_t at = bound_index(box, i);
  return smaller(box->target[i] - box->lower[at], box->upper[at] - box->target[i]);
}

/* A node is raised if the size of its margin is above its component's level of noise, and joined
   if it is also above `strong`. Add up the quiet nodes' masses beyond the bounds and within. */
WIDE void mark_plumes(Plumes *search, const Box *box, const double *noise, const double *strong,
                      double *beyond, double *within) {
  const Graph *graph = search->graph;
  int32_t *raised = search->raised;
  int32_t count = 0;
  for (int32_t first = 0, end; first < graph->size; first = end) {
    end = end_of_run(graph, first);
    int32_t component = graph->component[first];
    const double *lower = box->lower + bound_index(box, first);
    const double *upper = box->upper + bound_index(box, first);
    const double *target = box->target + first;
    const double *mass = graph->mass + first;
    int8_t *state = search->state + first;
    double low = noise[component];
    double high = larger(strong[component], low);
    double states[WIDE_RUN];
    double lacking = 0;
    double spare = 0;
    double raised_count = 0;
#pragma omp simd reduction(+ : lacking, spare, raised_count)
    for (int32_t i = 0; i < end - first; i++) {
      double room = smaller(target[i] - lower[i], upper[i] - target[i]);
      double is_above_noise = fabs(room) > low ? 1.0 : 0.0;
      double is_strong = fabs(room) > high ? 1.0 : 0.0;
      double faint = fabs(room) > low ? 0.0 : room;
      states[i] = is_above_noise + is_strong;
      raised_count += is_above_noise - is_strong;
      lacking += mass[i] * larger(-faint, 0);
      spare += mass[i] * larger(faint, 0);
    }
#pragma omp simd
    for (int32_t i = 0; i < end - first; i++) {
      state[i] = (int8_t)(int32_t)states[i];
    }
    for (int32_t i = 0; raised_count > 0 && i < end - first; i++) {
      raised[count] = first + i;
      count += state[i] == RAISED;
    }
    beyond[component] += lacking;
    within[component] += spare;
  }
  search->size = count;
}

/* Join the raised nodes that a path of raised ones links to a joined node or ghost. Return whether
   there were any. */
int32_t join_plumes(const Plumes *search) {
  const Graph *graph = search->graph;
  int8_t *state = search->state;
  int32_t *stack = search->stack;
  int32_t has_joined = 0;
  for (int32_t place = 0; place < search->size; place++) {
    int32_t start = search->raised[place];
    int touches = 0;
    if (state[start] != RAISED) {
      continue;
    }
    FOR_EDGES (e, graph, start) {
      touches |= (state[graph->columns[e]] == JOINED) & (graph->weights[e] > 0);
    }
    if (!touches) {
      continue;
    }
    has_joined = 1;
    state[stack[0] = start] = JOINED;
    for (int32_t count = 1; count;) {
      int32_t i = stack[--count];
      FOR_EDGES (e, graph, i) {
        int32_t j = graph->columns[e];
        if (j < graph->size && state[j] == RAISED && graph->weights[e] > 0) {
          state[stack[count++] = j] = JOINED;
        }
      }
    }
  }
  return has_joined;
}

/* For each component, the largest margin and the capacity of the nodes that are not joined. */
void measure_weak_plumes(const Plumes *search, const Box *box, double *heights,
                         double *capacities) {
  const Graph *graph = search->graph;
  for (int32_t place = 0; place < search->size; place++) {
    int32_t i = search->raised[place];
    if (search->state[i] == RAISED && graph->mass[i] > 0) {
      int32_t component = graph->component[i];
      double room = larger(margin(box, i), 0);
      heights[component] = larger(heights[component], room);
      capacities[component] += graph->mass[i] * room;
    }
  }
}
