//! A compiled shader, and the layout of its bindings.

#[derive(Clone, Debug)]
pub(crate) struct Pipeline {
    pub raw: wgpu::ComputePipeline,
    pub layout: wgpu::BindGroupLayout,
}

/// Returns the number and type of the binding that a line of a shader declares, except for the parameters at 0.
fn declared_binding(line: &str) -> Option<(u32, wgpu::BindingType)> {
    let (number, declaration) = line.strip_prefix("@group(0) @binding(")?.split_once(')')?;
    let ty = if declaration.contains("texture_3d") {
        wgpu::BindingType::Texture {
            sample_type: wgpu::TextureSampleType::Float { filterable: false },
            view_dimension: wgpu::TextureViewDimension::D3,
            multisampled: false,
        }
    } else if declaration.contains("texture_storage_3d") {
        wgpu::BindingType::StorageTexture {
            access: wgpu::StorageTextureAccess::WriteOnly,
            format: wgpu::TextureFormat::Rg32Float,
            view_dimension: wgpu::TextureViewDimension::D3,
        }
    } else {
        let ty = wgpu::BufferBindingType::Storage { read_only: !declaration.contains("read_write") };
        wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None }
    };
    number.parse().ok().filter(|&number| number > 0).map(|number| (number, ty))
}

impl Pipeline {
    /// The parameters at binding 0 take a dynamic offset, so that new values need no new bind group.
    /// wgpu cannot derive such a layout, so it is read from the shader's declarations.
    pub fn new(device: &wgpu::Device, label: &str, source: String) -> Self {
        let label = Some(label);
        let parameters = wgpu::BindingType::Buffer {
            ty: wgpu::BufferBindingType::Uniform,
            has_dynamic_offset: true,
            min_binding_size: None,
        };
        let entry = |(binding, ty)| wgpu::BindGroupLayoutEntry {
            binding,
            visibility: wgpu::ShaderStages::COMPUTE,
            ty,
            count: None,
        };
        let entries: Vec<_> = [(0, parameters)]
            .into_iter()
            .chain(source.lines().filter_map(declared_binding))
            .map(entry)
            .collect();
        let layout =
            device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label, entries: &entries });
        let descriptor =
            wgpu::PipelineLayoutDescriptor { label, bind_group_layouts: &[Some(&layout)], immediate_size: 0 };
        let source = wgpu::ShaderSource::Wgsl(source.into());
        let raw = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: Some(&device.create_pipeline_layout(&descriptor)),
            module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
            entry_point: Some("main"),
            // Every shader writes its workgroup memory before it reads it.
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: None,
        });
        Self { raw, layout }
    }
}
