#include "_kernels/types.h"

/* The nodes that the inverse of the averages reaches. Each array has room for all owned nodes. */
typedef struct {
  int32_t count;
  int32_t *nodes;
  double *wanted; /* by place in the list: the change of the average, or 0 if that is faint */
  double *steps;  /* work space, likewise */
  double *change; /* by node, with ghosts; 0 outside the band */
  uint8_t *marks; /* by node; 0 between calls of find_inverse_band */
} InverseBand;

/* v - L v / m. A massless node keeps its value. */
void local_averages(const Graph *graph, const double *values, double *averages);
/* List the nodes within so many edges of the border, or of an entry that is not faint. The first
   step gives the change wanted / root. */
void find_inverse_band(const Graph *graph, const double *wanted, double faint,
                       const int32_t *border, int32_t border_count, int32_t layers, double root,
                       InverseBand *band);
/* change += (wanted - A change) / root, with these weights in A. Where nothing is wanted, a change
   below the tail is dropped. */
void inverse_step(const Graph *graph, const double *weights, double root, double tail,
                  InverseBand *band);
/* Give each held node the change that is wanted. */
void hold_nodes(const uint8_t *is_held, InverseBand *band);
/* Add to the values and to their averages what the band's change has more than the wanted one, and
   clear it. */
void finish_inverse(const Graph *graph, const uint8_t *is_held, InverseBand *band, double *values,
                    double *averages);
