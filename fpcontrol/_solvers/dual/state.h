#include "_kernels/types.h"

typedef struct {
  double *potential;       /* with ghosts */
  int8_t *side;            /* with ghosts: LOWER, UPPER, or 0 if free */
  uint8_t *watched;        /* nodes that violate or may receive flux; padded to 8 bytes */
} Dual;

typedef struct {
  double energy, energy_size;  /* the dual energy, and the sum of its terms' sizes */
  double misplaced, unsolved;  /* the mass out of place because of the sides, and of the linear solve */
} DualSums;

typedef struct {
  double correction;           /* the largest change of a value */
  double inverse_mass;         /* one over the least mass of a node that moves */
  double wrong_sign;           /* the largest potential whose sign contradicts its side */
} DualMaxima;

void watch_violators(const Graph *g, const Box *box, Dual *d);
int32_t queue_sources(const Graph *g, const Box *box, Dual *d, int8_t *kept, int32_t *queue);
int32_t keep_connected(const Graph *g, Dual *d, int8_t *kept, int32_t *queue, int32_t count,
                       const int32_t *border, int32_t border_size);
void drop_unconnected(const Graph *g, const Box *box, Dual *d, int8_t *kept);
void watch_border(const Graph *g, Dual *d, const int32_t *border, int32_t border_size);
void gauss_seidel(const Graph *g, const Box *box, Dual *d, int backward);
void choose_sides(const Graph *g, const Box *box, Dual *d, DualSums *sums, DualMaxima *maxima);
int32_t start_spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
                    int32_t *queue);
int32_t spill(const Graph *g, const Box *box, Dual *d, double *excess, int8_t *queued,
              int32_t *queue, int32_t count, const int32_t *border, int32_t border_size);
int32_t list_active(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                    double *residual, double *per_component);
void measure(const Graph *g, const Box *box, const Dual *d, DualSums *sums, DualMaxima *maxima);
int32_t corrected_values(const Graph *g, const Box *box, const Dual *d, int32_t *nodes,
                         double *values);
double watched_flux(const Graph *g, const Dual *d);
