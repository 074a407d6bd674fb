#include "_kernels/types.h"

typedef struct {
  double *potential;  /* with ghosts */
  int8_t *side;       /* with ghosts: LOWER, UPPER, or 0 if free */
  uint8_t *watched;   /* nodes that violate or may receive flux; padded to 8 bytes */
  uint8_t *unsettled; /* those of them that are worth another sweep; padded likewise */
} Dual;

typedef struct {
  double energy, energy_size; /* the dual energy, and the sum of its terms' sizes */
  double misplaced,
      unsolved; /* the mass out of place because of the sides, and of the linear solve */
} DualSums;

typedef struct {
  double correction;   /* the largest change of a value */
  double inverse_mass; /* one over the least mass of a node that moves */
  double wrong_sign;   /* the largest potential whose sign contradicts its side */
} DualMaxima;

void watch_violators(const Graph *graph, const Box *box, Dual *dual);
int32_t queue_sources(const Graph *graph, const Box *box, Dual *dual, int8_t *kept, int32_t *queue);
int32_t keep_connected(const Graph *graph, Dual *dual, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size);
void drop_unconnected(const Graph *graph, const Box *box, Dual *dual, int8_t *kept);
void watch_border(const Graph *graph, Dual *dual, const int32_t *border, int32_t border_size);
void gauss_seidel(const Graph *graph, const Box *box, Dual *dual, int32_t sweep,
                  const int32_t *border, int32_t border_size);
void choose_sides(const Graph *graph, const Box *box, Dual *dual, DualSums *sums,
                  DualMaxima *maxima);
int32_t start_spill(const Graph *graph, const Box *box, Dual *dual, double *excess, int8_t *queued,
                    int32_t *queue);
int32_t spill(const Graph *graph, const Box *box, Dual *dual, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size);
int32_t list_active(const Graph *graph, const Box *box, const Dual *dual, int32_t *nodes,
                    double *residual, double *per_component);
void measure(const Graph *graph, const Box *box, const Dual *dual, DualSums *sums,
             DualMaxima *maxima);
int32_t corrected_values(const Graph *graph, const Box *box, const Dual *dual, int32_t *nodes,
                         double *values);
double watched_flux(const Graph *graph, const Dual *dual);
