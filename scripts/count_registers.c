/* Has Mesa's compiler for AMD cards compile shaders, and fails if one spills or takes too many registers:
 *     count_registers LIMIT BINDINGS FILE.spv [BINDINGS FILE.spv]...
 * BINDINGS has a letter for each binding: Uniform, Buffer, Texture, or Written texture. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <vulkan/vulkan.h>

#define INFO(kind, ...) {.sType = VK_STRUCTURE_TYPE_##kind, __VA_ARGS__}
#define MUST(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(2)))
enum { MAX_BINDINGS = 16, MAX_STATISTICS = 64 };

static VkDevice open_device(void) {
    VkApplicationInfo application = INFO(APPLICATION_INFO, .apiVersion = VK_API_VERSION_1_1);
    VkInstanceCreateInfo instance_info = INFO(INSTANCE_CREATE_INFO, .pApplicationInfo = &application);
    VkInstance instance;
    MUST(!vkCreateInstance(&instance_info, NULL, &instance));
    uint32_t card_count = 1;
    VkPhysicalDevice card;
    MUST(vkEnumeratePhysicalDevices(instance, &card_count, &card) >= 0 && card_count == 1);

    const char *extensions[] = {VK_KHR_PIPELINE_EXECUTABLE_PROPERTIES_EXTENSION_NAME};
    VkDeviceQueueCreateInfo queue = INFO(DEVICE_QUEUE_CREATE_INFO, .queueCount = 1, .pQueuePriorities = (float[]){1});
    /* wgpu asks for this, and it changes the code. */
    VkPhysicalDeviceFeatures features = {.robustBufferAccess = VK_TRUE};
    VkDeviceCreateInfo device_info = INFO(DEVICE_CREATE_INFO, .queueCreateInfoCount = 1, .pQueueCreateInfos = &queue,
        .enabledExtensionCount = 1, .ppEnabledExtensionNames = extensions, .pEnabledFeatures = &features);
    VkDevice device;
    MUST(!vkCreateDevice(card, &device_info, NULL, &device));
    return device;
}

static VkPipelineLayout layout_of(VkDevice device, const char *letters) {
    static const char known[] = "UBTW";
    static const VkDescriptorType types[] = {VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, VK_DESCRIPTOR_TYPE_STORAGE_BUFFER,
        VK_DESCRIPTOR_TYPE_SAMPLED_IMAGE, VK_DESCRIPTOR_TYPE_STORAGE_IMAGE};
    VkDescriptorSetLayoutBinding bindings[MAX_BINDINGS] = {0};
    uint32_t count = 0;
    for (; letters[count]; count++) {
        MUST(count < MAX_BINDINGS && strchr(known, letters[count]));
        bindings[count].binding = count;
        bindings[count].descriptorType = types[strchr(known, letters[count]) - known];
        bindings[count].descriptorCount = 1;
        bindings[count].stageFlags = VK_SHADER_STAGE_COMPUTE_BIT;
    }
    VkDescriptorSetLayoutCreateInfo set_info = INFO(DESCRIPTOR_SET_LAYOUT_CREATE_INFO, .bindingCount = count, .pBindings = bindings);
    VkDescriptorSetLayout set;
    MUST(!vkCreateDescriptorSetLayout(device, &set_info, NULL, &set));
    VkPipelineLayoutCreateInfo layout_info = INFO(PIPELINE_LAYOUT_CREATE_INFO, .setLayoutCount = 1, .pSetLayouts = &set);
    VkPipelineLayout layout;
    MUST(!vkCreatePipelineLayout(device, &layout_info, NULL, &layout));
    return layout;
}

static VkPipeline compile(VkDevice device, VkPipelineLayout layout, const char *path) {
    static uint32_t code[1 << 21];
    FILE *file = fopen(path, "rb");
    MUST(file);
    VkShaderModuleCreateInfo module_info = INFO(SHADER_MODULE_CREATE_INFO, .pCode = code, .codeSize = fread(code, 1, sizeof code, file));
    MUST(feof(file) && !fclose(file));
    VkPipelineShaderStageCreateInfo stage = INFO(PIPELINE_SHADER_STAGE_CREATE_INFO, .stage = VK_SHADER_STAGE_COMPUTE_BIT, .pName = "main");
    MUST(!vkCreateShaderModule(device, &module_info, NULL, &stage.module));
    VkComputePipelineCreateInfo pipeline_info = INFO(COMPUTE_PIPELINE_CREATE_INFO, .stage = stage, .layout = layout,
        .flags = VK_PIPELINE_CREATE_CAPTURE_STATISTICS_BIT_KHR);
    VkPipeline pipeline;
    MUST(!vkCreateComputePipelines(device, VK_NULL_HANDLE, 1, &pipeline_info, NULL, &pipeline));
    return pipeline;
}

static unsigned long statistic(VkDevice device, VkPipeline pipeline, const char *name) {
    PFN_vkGetPipelineExecutableStatisticsKHR ask = (void *)vkGetDeviceProcAddr(device, "vkGetPipelineExecutableStatisticsKHR");
    VkPipelineExecutableInfoKHR executable = INFO(PIPELINE_EXECUTABLE_INFO_KHR, .pipeline = pipeline);
    VkPipelineExecutableStatisticKHR all[MAX_STATISTICS];
    uint32_t count = MAX_STATISTICS;
    for (uint32_t n = 0; n < count; n++) all[n] = (VkPipelineExecutableStatisticKHR)INFO(PIPELINE_EXECUTABLE_STATISTIC_KHR);
    MUST(!ask(device, &executable, &count, all));
    for (uint32_t n = 0; n < count; n++)
        if (!strcmp(all[n].name, name)) return all[n].value.u64;
    fprintf(stderr, "the compiler does not count \"%s\"\n", name);
    exit(2);
}

int main(int count, char **words) {
    MUST(count >= 4 && count % 2 == 0);
    VkDevice device = open_device();
    int failed = 0;
    for (int n = 2; n < count; n += 2) {
        VkPipeline pipeline = compile(device, layout_of(device, words[n]), words[n + 1]);
        unsigned long registers = statistic(device, pipeline, "VGPRs");
        unsigned long spilled = statistic(device, pipeline, "Spilled VGPRs") + statistic(device, pipeline, "Scratch size");
        int is_over = registers > strtoul(words[1], NULL, 10) || spilled;
        printf("%3lu registers%s: %s%s\n", registers, spilled ? " and a spill" : "", words[n + 1], is_over ? ", which is too many" : "");
        failed |= is_over;
    }
    /* The driver has no real card to shut down, and may crash if it tries. */
    fflush(stdout);
    _Exit(failed);
}
