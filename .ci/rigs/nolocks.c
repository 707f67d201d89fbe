/* Preloaded, this makes every file system one without flock, like Lustre mounted with noflock. */
#include <errno.h>

int flock(int fd, int operation) {
    errno = ENOSYS;
    return -1;
}
