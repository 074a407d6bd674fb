#include "_kernels/types.h"

/* The mixing of states on one graph: see mixing.py. */
typedef struct {
  const Graph *graph;
  double *states; /* a row of graph->size values for each field */
  int32_t fields;
  int32_t first, end; /* the rows that are mixed; if first is 1, row 0 is their carrier */
  const double *mass; /* zero at the nodes that take no part */
  double *weights;    /* w of each donor in the band, and zero at its other nodes */
  double *given;      /* the fraction of itself that each node has exchanged as a donor */
  int32_t *band;      /* the violating nodes, and then layer after layer of their neighbours */
  int8_t *in_band;    /* with ghosts */
} Mixing;

/* A load has a row for each node, with one number for the weight and one for each mixed field. */

int32_t grow_band(Mixing *mixing, int32_t start, int32_t end, const int32_t *border,
                  int32_t border_size);
void clear_band(Mixing *mixing, int32_t count, double *load, double *other_load);
void weigh_donors(Mixing *mixing, int32_t count, const double *margins, const double *reserves,
                  double scale, int32_t by_gift);
void load_offers(const Mixing *mixing, int32_t count, int32_t is_local, double *load);
void walk(const Mixing *mixing, int32_t count, const double *load, double *next);
void add_by_component(const Mixing *mixing, int32_t count, const double *load,
                      CompensatedSum *sums);
void copy_from_components(const Mixing *mixing, int32_t count, const double *sums, double *load);
void find_references(const Mixing *mixing, int32_t count, const double *load, double *references,
                     double *totals);
void load_requests(const Mixing *mixing, int32_t violators, int32_t count, double *fractions,
                   const double *totals, int32_t is_local, double *load, double *other_load);
void serve_requests(Mixing *mixing, int32_t count, int32_t by_gift, int32_t is_local, double *load);
void take_offers(Mixing *mixing, int32_t violators, const double *factors, const double *load);
void scale_to_means(Mixing *mixing, const double *fractions, const double *sums);
void sum_states(const Graph *graph, const double *mass, int32_t fields, const double *states,
                CompensatedSum *sums);
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *shifts, double *states);
