#pragma once
#include "_kernels/types.h"

/* The mixing of states for one constraint: see base.py. */
typedef struct {
  const Graph *graph;
  double *states; /* a row of graph->size values for each field */
  int32_t fields;
  int32_t first, end;  /* the rows that are mixed; if first is 1, row 0 is their carrier */
  const double *mass;  /* zero at the nodes that take no part */
  const double *least; /* the least admissible g */
  double *margins;     /* g - least */
  double reserve;      /* the fraction of the largest violation that a donor's margin must exceed */
  double weight_scale; /* a factor for all weights */
  double *weights;     /* w of each donor in the band, and zero at its other nodes */
  int32_t *band, band_size;
  int32_t violators; /* the number of those that the pass serves */
} Mixing;

typedef struct {
  double violation; /* the largest, at a node with mass */
  double largest_margin;
} MarginRange;

MarginRange find_margins(Mixing *mixing, const double *values);
void update_margins(Mixing *mixing, const double *values);
void gather_states(const Mixing *mixing, const int32_t *nodes, int32_t count, double *states,
                   double *least);
