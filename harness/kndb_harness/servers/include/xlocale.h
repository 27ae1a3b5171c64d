/*
 * glibc dropped this header in 2.26.  A server that was built against an older
 * one, as conda-forge's is, still includes it.
 */
#include <locale.h>
