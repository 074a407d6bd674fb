#pragma once
#include "_kernels/types.h"

/* The search for the plumes of one field. */
typedef struct {
  const Graph *graph;
  int8_t *state;         /* with ghosts: quiet, raised or joined */
  int32_t *raised, size; /* the nodes that were not joined at first */
  int32_t *stack;
} Plumes;

void mark_plumes(Plumes *search, const Box *box, const double *noise, const double *strong,
                 double *beyond, double *within);
int32_t join_plumes(const Plumes *search);
void measure_weak_plumes(const Plumes *search, const Box *box, double *heights, double *capacities);
