#pragma once
#include "_systems/constraints.h"

/* The mixing of states for one constraint: see base.py. */
typedef struct {
  const Graph *graph;
  const Formula *formula; /* null if only Python can evaluate the constraint */
  double *states;         /* a row of graph->size values for each field */
  int32_t fields;
  int32_t first, end;  /* the rows that are mixed; if first is 1, row 0 is their carrier */
  const double *mass;  /* zero at the nodes that take no part */
  const double *least; /* the least admissible g */
  double *margins;     /* g - least */
  double reserve;      /* the fraction of the largest violation that a donor's margin must exceed */
  double ample;        /* the margin beyond which a donor gives no more */
  double weight_scale; /* a factor for all weights */
  double *weights;     /* w of each donor in the band, and zero at its other nodes */
  /* The cost of an exchange: see `refuse_wasteful`. Without either, none is refused. */
  const double *slopes;
  double base_cost;
  int32_t *band, band_size;
  int32_t violators; /* the number of those that the pass serves */
  /* Some nodes' states, their references and their least g, each in rows as long as that list. The
     results are their values of g, or their fractions. */
  double *listed_states, *references, *listed_least, *results;
} Mixing;

typedef struct {
  double violation; /* the largest, at a node with mass */
  double largest_margin;
} MarginRange;

MarginRange find_margins(Mixing *mixing, const double *values);
void gather_states(Mixing *mixing, const int32_t *nodes, int32_t count);
void update_margins(Mixing *mixing);
void refuse_wasteful(Mixing *mixing, const int32_t *violators);
void fractions_by_formula(Mixing *mixing, const int32_t *violators);
void margins_by_formula(Mixing *mixing);
