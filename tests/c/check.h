/* The little that the C tests share. */
#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            printf("%s:%d: %s\n", __FILE__, __LINE__, #condition);                                 \
            exit(1);                                                                               \
        }                                                                                          \
    } while (0)

/* Uniform on (-1, 1), from the Park-Miller generator. */
static inline double draw(unsigned long long *seed) {
    *seed = *seed * 16807 % 2147483647;
    return 2.0 * (double)*seed / 2147483647.0 - 1.0;
}

#endif
