#include "_systems/mixing/base.h"

typedef struct {
  Mixing *mixing;
  double *violations; /* the largest of each component, before the passes */
  double *given;      /* the fraction of itself that each node has exchanged as a donor */
  int8_t *in_band;    /* with ghosts */
  int32_t is_local;   /* whether this pass has the kernel of the random walk */
  int32_t by_gift;    /* whether its donors are weighed by what they have given */
} GraphMixing;

/* A load has a row for each node, with one number for the weight and one for each mixed field. */

int32_t list_violators(Mixing *mixing);
void start_mixing(GraphMixing *passes);
int32_t keep_violators(GraphMixing *passes, double faint);
void mark_band(GraphMixing *passes);
int32_t grow_band(GraphMixing *passes, int32_t start, const int32_t *border, int32_t border_size);
void append_donors(GraphMixing *passes, int32_t by_gift);
void clear_band(GraphMixing *passes, double *load, double *other_load);

void walk(const Mixing *mixing, int32_t count, const double *load, double *next);
void add_by_component(const Mixing *mixing, const double *load, CompensatedSum *sums);
void copy_from_components(const Mixing *mixing, const double *sums, double *load);

void load_offers(GraphMixing *passes, double *load);
void find_references(const Mixing *mixing, const double *load, double *references);
void load_requests(const GraphMixing *passes, double *fractions, double *load, double *other_load);
void serve_requests(GraphMixing *passes, double *load);
void take_offers(Mixing *mixing, const double *factors, const double *load);
void scale_to_means(Mixing *mixing, const double *fractions, const double *sums);
