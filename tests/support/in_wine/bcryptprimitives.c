/* Wine 8 lacks this library, from which modules that are written in Rust take random bytes. */
#include <windows.h>

BOOLEAN WINAPI SystemFunction036(void *bytes, ULONG count);

__declspec(dllexport) BOOL WINAPI ProcessPrng(void *bytes, SIZE_T count)
{
    return SystemFunction036(bytes, (ULONG)count);
}
