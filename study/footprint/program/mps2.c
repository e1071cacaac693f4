/* The MPS2 boards, with a Cortex-M. picolibc starts the program. */
#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004) /* counts down */
#define TIMER_RELOAD REGISTER(0x40000008)
#define HUNDREDTHS REGISTER(0x40028014) /* of a second */
#define VECTOR_TABLE REGISTER(0xE000ED08)
#define TICK 40u /* nanoseconds */

static void fault(void) {
    board_exit(BOARD_FAULT);
}

void board_start(void) {
    /* No other fault is enabled, so each arrives as a hard fault. */
    static void (*const vectors[])(void) __attribute__((aligned(128))) = {0, 0, fault, fault};
    VECTOR_TABLE = (uintptr_t)vectors;
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    HUNDREDTHS = 0;
}

/* The timer wraps within a long sample. The slow counter tells how often it has. */
uint64_t board_nanoseconds(void) {
    const uint64_t roughly = (uint64_t)HUNDREDTHS * (10000000u / TICK);
    return TICK * (roughly + (int32_t)(~TIMER_VALUE - (uint32_t)roughly));
}

void board_spin(uint32_t turns) {
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
}

intptr_t board_ask(uintptr_t request, const uintptr_t *arguments) {
    register uintptr_t first __asm__("r0") = request;
    register const uintptr_t *second __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(first) : "r"(second) : "memory");
    return (intptr_t)first;
}
