/* Preloaded, this counts the collective calls that reach MPI, whoever makes them. MPI's arguments
   are integers and pointers, so one signature passes any of them on. */
#include <dlfcn.h>
#include <stdlib.h>

long collectives;

#define ARGUMENTS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define COUNT(name)                                                                                \
  int name(ARGUMENTS) {                                                                            \
    static int (*real)(ARGUMENTS);                                                                 \
    if (!real) real = dlsym(dlopen(getenv("MPI_LIBRARY"), RTLD_LAZY), "P" #name);                  \
    collectives++;                                                                                 \
    return real(a, b, c, d, e, f, g, h, i, j);                                                     \
  }

COUNT(MPI_Allgather)
COUNT(MPI_Allgatherv)
COUNT(MPI_Allreduce)
COUNT(MPI_Alltoall)
COUNT(MPI_Barrier)
COUNT(MPI_Bcast)
COUNT(MPI_Comm_dup)
COUNT(MPI_Exscan)
COUNT(MPI_Iallreduce)
COUNT(MPI_Ibarrier)
COUNT(MPI_Reduce)
COUNT(MPI_Scan)
/* mpi4py calls these wherever it finds them, and an older MPI has none to pass them on to. */
#if STANDARD >= 4
COUNT(MPI_Allreduce_c)
COUNT(MPI_Allgather_c)
COUNT(MPI_Allgatherv_c)
COUNT(MPI_Alltoall_c)
COUNT(MPI_Bcast_c)
#endif
