/* Preloaded into each rank: counts its calls of MPI, and the processor time that they take.

   The wrappers pass on twelve integer arguments, as many as any of these functions has, so they
   need no MPI header. MPI_LIBRARY names the real library. Linux only. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <time.h>

static double seconds_in_mpi, counts[3];
enum { COLLECTIVE, WAIT, OTHER };

static double processor_seconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

/* The seconds outside MPI, the collective calls and the waits so far. */
void read_clock(double *readings) {
  readings[0] = processor_seconds() - seconds_in_mpi;
  readings[1] = counts[COLLECTIVE];
  readings[2] = counts[WAIT];
}

#define TWELVE(type) type a, type b, type c, type d, type e, type f, type g, type h, type i, type j, type k, type l
#define TIMED(name, kind)                                                            \
  int MPI_##name(TWELVE(long)) {                                                     \
    static int (*function)(TWELVE(long));                                            \
    if (!function) function = dlsym(dlopen(getenv("MPI_LIBRARY"), RTLD_LAZY), "PMPI_" #name); \
    seconds_in_mpi -= processor_seconds();                                           \
    int code = function(TWELVE());                                                   \
    seconds_in_mpi += processor_seconds();                                           \
    counts[kind] += 1;                                                               \
    return code;                                                                     \
  }
/* MPI 4 has a second form of most functions, for large counts. */
#define BOTH(name, kind) TIMED(name, kind) TIMED(name##_c, kind)

BOTH(Allgather, COLLECTIVE) BOTH(Allgatherv, COLLECTIVE) BOTH(Allreduce, COLLECTIVE)
BOTH(Alltoall, COLLECTIVE) BOTH(Alltoallv, COLLECTIVE) BOTH(Barrier, COLLECTIVE)
BOTH(Bcast, COLLECTIVE) BOTH(Exscan, COLLECTIVE) BOTH(Gather, COLLECTIVE) BOTH(Gatherv, COLLECTIVE)
BOTH(Iallreduce, COLLECTIVE) BOTH(Ibarrier, COLLECTIVE) BOTH(Ineighbor_alltoallv, COLLECTIVE)
BOTH(Neighbor_alltoall, COLLECTIVE) BOTH(Neighbor_alltoallv, COLLECTIVE) BOTH(Reduce, COLLECTIVE)
BOTH(Reduce_scatter_block, COLLECTIVE) BOTH(Scan, COLLECTIVE)
BOTH(Mprobe, WAIT) BOTH(Mrecv, WAIT) BOTH(Probe, WAIT) BOTH(Recv, WAIT) BOTH(Sendrecv, WAIT)
BOTH(Wait, WAIT) BOTH(Waitall, WAIT) BOTH(Waitany, WAIT) BOTH(Waitsome, WAIT)
BOTH(Comm_dup, OTHER) BOTH(Comm_split, OTHER) BOTH(Iprobe, OTHER) BOTH(Irecv, OTHER) BOTH(Isend, OTHER)
BOTH(Issend, OTHER) BOTH(Send, OTHER) BOTH(Start, OTHER) BOTH(Startall, OTHER) BOTH(Test, OTHER)
BOTH(Testall, OTHER)
