#include "small_files.h"

#define BILLION 1000000000

#ifdef _WIN32
#include <windows.h>

#define LONGEST_PATH 4096
#define TICKS_BEFORE_1970 116444736000000000 /* a tick is 100 ns */
#define MOST_TICKS (INT64_MAX / 100)

static bool widen(const char *name, wchar_t *path)
{
    return MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, name, -1, path, LONGEST_PATH) > 0;
}

static int64_t joined(DWORD high, DWORD low) { return (int64_t)((uint64_t)high << 32 | low); }

bool small_file_read(int folder, small_file *file, int64_t limit)
{
    wchar_t path[LONGEST_PATH];
    BY_HANDLE_FILE_INFORMATION status;
    DWORD count = 0;
    if (folder >= 0 || !widen(file->name, path))
        return false;
    /* Writers are shut out while it is open, so it cannot change. */
    HANDLE handle = CreateFileW(path, GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_DELETE, NULL,
                                OPEN_EXISTING, FILE_FLAG_OPEN_REPARSE_POINT, NULL);
    if (handle == INVALID_HANDLE_VALUE)
        return false;
    bool is_read = GetFileInformationByHandle(handle, &status) &&
                   !(status.dwFileAttributes & FILE_ATTRIBUTE_REPARSE_POINT) &&
                   !status.nFileSizeHigh && status.nFileSizeLow <= limit &&
                   ReadFile(handle, file->content, status.nFileSizeLow + 1, &count, NULL) &&
                   count == status.nFileSizeLow;
    CloseHandle(handle);
    if (!is_read)
        return false;
    FILETIME time = status.ftLastWriteTime;
    int64_t ticks = joined(time.dwHighDateTime, time.dwLowDateTime);
    if (ticks < TICKS_BEFORE_1970 || ticks - TICKS_BEFORE_1970 > MOST_TICKS)
        return false;
    file->size = count;
    file->mtime_ns = (ticks - TICKS_BEFORE_1970) * 100;
    file->uid = file->gid = 0;
    file->inode = (uint64_t)joined(status.nFileIndexHigh, status.nFileIndexLow);
    file->mode = status.dwFileAttributes & FILE_ATTRIBUTE_READONLY ? 0444 : 0644;
    file->links = status.nNumberOfLinks;
    return true;
}

bool small_file_write(int folder, const small_file *file, bool sync)
{
    wchar_t path[LONGEST_PATH];
    DWORD count = 0;
    if (folder >= 0 || !widen(file->name, path))
        return false;
    DWORD attributes = file->mode & 0200 ? FILE_ATTRIBUTE_NORMAL : FILE_ATTRIBUTE_READONLY;
    HANDLE handle = CreateFileW(path, GENERIC_WRITE, 0, NULL, CREATE_NEW, attributes, NULL);
    if (handle == INVALID_HANDLE_VALUE)
        return false;
    uint64_t ticks = (uint64_t)(file->mtime_ns / 100 + TICKS_BEFORE_1970);
    FILETIME time = {(DWORD)ticks, (DWORD)(ticks >> 32)};
    bool is_written = WriteFile(handle, file->content, (DWORD)file->size, &count, NULL) &&
                      count == file->size && SetFileTime(handle, NULL, &time, &time) &&
                      (!sync || FlushFileBuffers(handle));
    if (CloseHandle(handle) && is_written)
        return true;
    SetFileAttributesW(path, FILE_ATTRIBUTE_NORMAL);
    DeleteFileW(path);
    return false;
}

#else
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/xattr.h>
#endif
#ifdef __APPLE__
#define st_mtim st_mtimespec
#define st_ctim st_ctimespec
#endif

#define MOST_SECONDS (INT64_MAX / BILLION - 1)

static bool same_moment(struct timespec one, struct timespec other)
{
    return one.tv_sec == other.tv_sec && one.tv_nsec == other.tv_nsec;
}

/* An ACL matters if its mask, which is shown as the group's bits, exceeds everybody's rights. */
static bool has_telling_acl(int fd, mode_t mode)
{
#ifdef __linux__
    return (mode >> 3 & ~mode & 7) && fgetxattr(fd, "system.posix_acl_access", NULL, 0) > 0;
#else
    (void)fd, (void)mode;
    return false;
#endif
}

bool small_file_read(int folder, small_file *file, int64_t limit)
{
    struct stat before, after;
    int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    int fd = openat(folder < 0 ? AT_FDCWD : folder, file->name, flags);
    if (fd < 0)
        return false;
    bool is_read = !fstat(fd, &before) && S_ISREG(before.st_mode) && before.st_size <= limit &&
                   before.st_mtim.tv_sec <= MOST_SECONDS && before.st_mtim.tv_sec >= 0 &&
                   !has_telling_acl(fd, before.st_mode) &&
                   read(fd, file->content, (size_t)before.st_size + 1) == before.st_size &&
                   !fstat(fd, &after) && after.st_size == before.st_size &&
                   same_moment(after.st_mtim, before.st_mtim) &&
                   same_moment(after.st_ctim, before.st_ctim);
    close(fd);
    if (!is_read)
        return false;
    file->size = before.st_size;
    file->mtime_ns = (int64_t)before.st_mtim.tv_sec * BILLION + before.st_mtim.tv_nsec;
    file->uid = before.st_uid;
    file->gid = before.st_gid;
    file->inode = before.st_ino;
    file->mode = before.st_mode & 07777;
    file->links = (uint32_t)before.st_nlink;
    return true;
}

static bool sync_file(int fd)
{
#ifdef F_FULLFSYNC
    return fcntl(fd, F_FULLFSYNC) != -1;
#else
    return !fsync(fd);
#endif
}

bool small_file_write(int folder, const small_file *file, bool sync)
{
    if (folder < 0)
        folder = AT_FDCWD;
    int fd = openat(folder, file->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return false;
    struct timespec time = {file->mtime_ns / BILLION, file->mtime_ns % BILLION};
    struct timespec times[2] = {time, time};
    bool has_owner = file->uid >= 0 || file->gid >= 0;
    bool is_written = (!file->size || write(fd, file->content, (size_t)file->size) == file->size) &&
                      (!has_owner || !fchown(fd, (uid_t)file->uid, (gid_t)file->gid)) &&
                      !futimens(fd, times) && !fchmod(fd, (mode_t)file->mode) &&
                      (!sync || sync_file(fd));
    if (!close(fd) && is_written)
        return true;
    unlinkat(folder, file->name, 0);
    return false;
}
#endif
