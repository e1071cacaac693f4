/* The shape of the random QPs. */
#define FS_NU 2
#define FS_ND 3
#define FS_NA 0
#define FS_NPREV 0
#define FS_NB 4
#define FS_NG 2
#define FS_BETWEEN 0
#define FS_REGION 0
#define FS_GRID 0
#define FS_QUADRATIC 0
#define FS_NR 3
#define FS_MAX_HORIZON 5
#define FS_MAX_NODES 40

static const int fs_bounded[] = {0, 1, 2, 4};
static const int fs_remembered[] = {0};
