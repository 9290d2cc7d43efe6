/* Compiles HLSL compute shaders with Microsoft's own libraries: compile_hlsl dxc|fxc FILE... */
#include <stdio.h>
#include <string.h>
#include <windows.h>

/* A COM object starts with a table of its methods. MinGW has no header for DXC, so they are called by number. */
typedef struct { void **methods; } Object;
#define METHOD(object, number, result, ...) ((result(WINAPI *)(Object *, ##__VA_ARGS__))(object)->methods[number])

static int report(const char *path, HRESULT status, Object *messages) {
    if (SUCCEEDED(status)) return 0;
    int len = messages ? (int)METHOD(messages, 4, SIZE_T)(messages) : 0;
    fprintf(stderr, "%s: error %lx: %.*s\n", path, status, len, len ? METHOD(messages, 3, char *)(messages) : "");
    return 1;
}

static void *function(const char *library, const char *name) {
    void *found = (void *)GetProcAddress(LoadLibraryA(library), name);
    if (!found) {
        fprintf(stderr, "cannot load %s from %s\n", name, library);
        exit(2);
    }
    return found;
}

static int fxc(const char *path, const char *text, size_t len) {
    HRESULT(WINAPI * compile)(const void *, SIZE_T, const char *, void *, void *, const char *, const char *, UINT, UINT, Object **, Object **) =
        function("d3dcompiler_47.dll", "D3DCompile");
    const UINT strict = 1 << 11;
    Object *code = NULL, *messages = NULL;
    HRESULT status = compile(text, len, path, NULL, NULL, "main", "cs_5_1", strict, 0, &code, &messages);
    return report(path, status, messages);
}

static int dxc(const char *path, const char *text, size_t len) {
    static const GUID compiler_class = {0x73e22d93, 0xe6ce, 0x47f3, {0xb5, 0xbf, 0xf0, 0x66, 0x4f, 0x39, 0xc1, 0xb0}};
    static const GUID compiler3 = {0x228b4687, 0x5a6a, 0x4730, {0x90, 0x0c, 0x97, 0x02, 0xb2, 0x20, 0x3f, 0x54}};
    static const GUID result_type = {0x58346cda, 0xdde7, 0x4497, {0x94, 0x61, 0x6f, 0x87, 0xaf, 0x5e, 0x06, 0x59}};
    HRESULT(WINAPI * create)(const GUID *, const GUID *, Object **) = function("dxcompiler.dll", "DxcCreateInstance");
    struct { const void *text; SIZE_T len; UINT encoding; } source = {text, len, CP_UTF8};
    const wchar_t *arguments[] = {L"-T", L"cs_6_0", L"-E", L"main", L"-HV", L"2018", L"-Ges"};
    Object *compiler = NULL, *result = NULL, *messages = NULL;
    HRESULT status = create(&compiler_class, &compiler3, &compiler);
    if (SUCCEEDED(status))
        status = METHOD(compiler, 3, HRESULT, void *, const wchar_t **, UINT, void *, const GUID *, Object **)(
            compiler, &source, arguments, ARRAYSIZE(arguments), NULL, &result_type, &result);
    if (SUCCEEDED(status)) {
        METHOD(result, 3, HRESULT, HRESULT *)(result, &status);
        METHOD(result, 5, HRESULT, Object **)(result, &messages);
    }
    return report(path, status, messages);
}

int main(int count, char **words) {
    static char text[1 << 22];
    int failed = count < 3;
    for (int n = 2; n < count; n++) {
        FILE *file = fopen(words[n], "rb");
        if (!file) {
            perror(words[n]);
            return 2;
        }
        size_t len = fread(text, 1, sizeof text, file);
        fclose(file);
        failed |= (strcmp(words[1], "dxc") ? fxc : dxc)(words[n], text, len);
    }
    return failed;
}
