/* The first coarse level of a multigrid, by smoothed aggregation within each rank. */
#include "_solvers/linear/aggregation.h"
#include "_kernels/inline.h"

#define OUTSIDE (-1)
#define WAITING (-2)

static inline void claim_neighbours(const Graph *graph, int32_t i, int32_t *group) {
  FOR_EDGES (e, graph, i) {
    if (graph->weights[e] > 0 && group[graph->columns[e]] == WAITING) {
      group[graph->columns[e]] = group[i];
    }
  }
}

/* Groups the nodes, which are OUTSIDE like all others on entry. A node without a neighbour stays
   so, since Gauss-Seidel solves for it. Returns the number of groups. */
int32_t aggregate(const Graph *graph, const int32_t *nodes, int32_t count, int32_t *group) {
  int32_t groups = 0;
  /* One ring is too small a group where nodes have up to four neighbours, like cells. */
  int two_rings = graph->indptr[graph->size] <= 5 * (int64_t)graph->size;
  for (int32_t k = 0; k < count; k++) {
    group[nodes[k]] = WAITING;
  }
  for (int32_t k = 0; k < count; k++) {
    int32_t i = nodes[k];
    int32_t linked = 0;
    int32_t taken = group[i] != WAITING;
    for (int32_t e = graph->indptr[i]; e < graph->indptr[i + 1] && !taken; e++) {
      int32_t j = graph->columns[e];
      if (graph->weights[e] == 0) {
        continue;
      }
      taken = group[j] >= 0;
      linked |= group[j] == WAITING || j >= graph->size;
    }
    if (taken) {
      continue;
    }
    group[i] = linked ? groups++ : OUTSIDE;
    claim_neighbours(graph, i, group);
    if (two_rings && linked) {
      FOR_EDGES (e, graph, i) {
        if (group[graph->columns[e]] == group[i]) {
          claim_neighbours(graph, graph->columns[e], group);
        }
      }
    }
  }
  /* The rest join their strongest neighbour, marked below WAITING so that no chains form. */
  for (int32_t k = 0; k < count; k++) {
    int32_t i = nodes[k];
    if (group[i] != WAITING) {
      continue;
    }
    double strongest = 0;
    FOR_EDGES (e, graph, i) {
      if (graph->weights[e] > strongest && group[graph->columns[e]] >= 0) {
        strongest = graph->weights[e];
        group[i] = WAITING - 1 - group[graph->columns[e]];
      }
    }
  }
  for (int32_t k = 0; k < count; k++) {
    if (group[nodes[k]] < WAITING) {
      group[nodes[k]] = WAITING - 1 - group[nodes[k]];
    }
  }
  return groups;
}

/* Adds to a sorted row that runs from start to *end. */
static inline void add_entry(Rows *rows, int32_t start, int32_t *end, int32_t column,
                             double value) {
  int32_t at = *end;
  while (at > start && rows->columns[at - 1] > column) {
    at--;
  }
  if (at > start && rows->columns[at - 1] == column) {
    rows->values[at - 1] += value;
    return;
  }
  for (int32_t e = (*end)++; e > at; e--) {
    rows->columns[e] = rows->columns[e - 1];
    rows->values[e] = rows->values[e - 1];
  }
  rows->columns[at] = column;
  rows->values[at] = value;
}

/* The groups' indicator functions after a damped Jacobi step. Groups from `groups` on belong to
   other ranks, and go to the far rows. */
void smooth_groups(const Graph *graph, const int32_t *nodes, int32_t count, const double *diagonal,
                   const int32_t *group, int32_t groups, double damping, Rows *near, Rows *far) {
  near->indptr[0] = far->indptr[0] = 0;
  for (int32_t k = 0; k < count; k++) {
    int32_t i = nodes[k];
    int32_t near_end = near->indptr[k];
    int32_t far_end = far->indptr[k];
    double scale = damping / diagonal[k];
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      int32_t column = group[j];
      if (column == OUTSIDE || (graph->weights[e] == 0 && j != i)) {
        continue;
      }
      double value = j == i ? 1 - damping : scale * graph->weights[e];
      if (column < groups) {
        add_entry(near, near->indptr[k], &near_end, column, value);
      } else {
        add_entry(far, far->indptr[k], &far_end, column - groups, value);
      }
    }
    near->indptr[k + 1] = near_end;
    far->indptr[k + 1] = far_end;
  }
}
