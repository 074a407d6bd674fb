#pragma once
#include "_kernels/types.h"

/* New values for some nodes. If `clips` is set, all other nodes are clipped to their bounds. */
typedef struct {
  const int32_t *nodes;
  double *values;
  int32_t count, clips;
  int32_t is_everywhere; /* whether `nodes` has all nodes, in their order */
} Changes;

/* The masses of a target on one connected component. */
typedef struct {
  double above, below; /* the mass above the lower bound, and the capacity below the upper one */
  double size;         /* the sum of m |target| */
  double violating;    /* the mass beyond the bounds */
  double clipped;      /* the mass that clipping would add */
  double violators;    /* the number of nodes beyond the bounds */
} Capacity;

/* The mass that an inexact solve has added to one component, and what its free nodes can return. */
typedef struct {
  double gained, can_give, can_take;
} MassResidual;

/* What is known of one component. Its work space is zero between the calls of kernels. */
typedef struct {
  Capacity capacity;
  MassResidual residual;
  CompensatedSum work[6]; /* one for each member of either */
  _Bool to_solve, has_capacity;
} Component;

/* Each is 1 if some component with a violation is of that kind. */
typedef struct {
  double has_capacity, is_saturated;
} Findings;

/* See feasibility.py. */
typedef struct {
  int32_t count, first_counted; /* the components, and the first that this rank sums up */
  Findings findings;
  Component components[];
} ComponentSums;

/* This rank's share of the figures of a correction. */
typedef struct {
  double gained, moved, largest;
  double size; /* the sum of m |target|; only a repair sets it */
  int64_t changed;
  int32_t fell_short; /* whether the free nodes of some component could not return its residual */
} Summary;

void measure_capacities(const Graph *graph, const Box *box, ComponentSums *sums);
void classify_components(ComponentSums *sums);
void sum_mass_residual(const Graph *graph, const Box *box, const Changes *changes,
                       ComponentSums *sums);
void tally_differences(const Graph *graph, int32_t fields, const double *before,
                       const double *after, Summary *summaries);
void finish_changes(const Graph *graph, const Box *box, const Changes *changes, ComponentSums *sums,
                    double negligible, Summary *summary);
void write_changes(int32_t size, const Box *box, const Changes *changes, double *target);
void find_shifts(int32_t size, const Box *box, const Changes *changes, const double *target,
                 double *shifts);
void add_changes(int32_t size, const Box *box, const Changes *changes, const double *target,
                 double weight, double *sums, double *sums_of_sizes);
void add_differences(int64_t size, const double *before, const double *after, double weight,
                     double *sums, double *sums_of_sizes);
