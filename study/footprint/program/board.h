/* What the replay needs of an emulated board. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

enum { BOARD_DONE, BOARD_FAULT = 3, BOARD_REFUSED, BOARD_NO_FILE }; /* QEMU's exit codes */

void board_start(void);

/* The emulator's time, which advances by the same amount with each instruction. */
uint64_t board_nanoseconds(void);

/* Runs two instructions this many times. */
void board_spin(uint32_t turns);

/* A request to the emulator, by ARM's semihosting interface. */
intptr_t board_ask(uintptr_t request, const uintptr_t *arguments);

static inline void board_exit(uintptr_t code) {
    enum { EXIT_EXTENDED = 0x20, APPLICATION_EXIT = 0x20026 };
    board_ask(EXIT_EXTENDED, (const uintptr_t[]){APPLICATION_EXIT, code});
}

#endif
