"""What work costs, in seconds of one core of an AMD EPYC, per unit that the name ends in.

Only estimates read this table, so a recalibration changes no key and no byte. `python -m
benchmarks` measures the rates that dominate a whole brain: stitching, gridding and warping.
"""

# Flats, the survey of each tile, and alignment
FLAT_PIXEL = {"mean": 8e-9, "interpolated": 8e-9, "median": 25e-9, "pca": 45e-9}
DEFECT_MAP_PIXEL = 200e-9
SAMPLE_CHECKS_TILE, SAMPLE_CHECKS_PIXEL, AIR_BYTE = 0.05, 40e-9, 100e-9
SURVEY_PIXEL, SURVEY_FRAME, SURVEY_PCA_FRAME = 3.1e-9, 2e-4, 0.01
EIGENFLAT_PIXEL = 0.6e-9
SECTOR, SECTOR_PIXEL = 0.002, 2e-8
MOTION_PIXEL = 1e-7
MATCH_TASK, MATCH_PIXEL, MATCH_REFINED_PIXEL = 0.02, 4e-8, 4e-7
RINGS_TILE, RINGS_PIXEL = 0.02, 1.2e-6

# Stitching and phase retrieval
CORRECT_PIXEL, BLEND_PIXEL, PHASE_PIXEL, ZOOM_PIXEL = 3.8e-9, 3.2e-9, 5.8e-9, 120e-9
STITCH_FOOTPRINT, STITCH_SETUP_FOOTPRINT, STITCH_SETUP_PIXEL = 3e-4, 0.002, 24e-9

# Reconstruction
GRIDDING_SAMPLE, GRIDDING_VOXEL = 20e-9, 4.4e-9
GRIDREC_SAMPLE, GRIDREC_VOXEL = 400e-9, 88e-9
FDK_SAMPLE, FDK_COLUMN_VIEW, FDK_VOXEL_VIEW = 20e-9, 12e-9, 0.4e-9
STRIPES_SAMPLE = 10e-9
SHELL_VOXEL = 30e-9
SLAB_WRITE_VOXEL = 10e-9  # 7 ns are the system's: fresh pages and a virtual machine's file cache.

# Volumes
IMPORT_BYTE = 1.5e-9
DECODE_BYTE = {"raw": 0.0, "gzip": 1e-9, "bzip2": 60e-9, "text": 100e-9}
WARP_VOXEL = {"linear": 7.6e-9, "nearest": 7.6e-9, "cubic": 40e-9}  # Loading included.
READ_BYTE = 1.2e-9
PACK_BYTE = 3e-9  # Downsampling, compressing and writing.
UNPACK_BYTE, EXPORT_BYTE = 5e-9, 2e-9

# Registration. A surface voxel is one of a volume's voxels^(2/3).
ELASTIX_IMPORT = 15
ATLAS_LOAD_VOXEL = 3e-8
LOCATE_TASK = 5
FIT, FIT_SURFACE_VOXEL = 4, 1.3e-3
STRAIN_TASK, STRAIN_VOXEL = 3, 1e-7
ANNOTATION_TASK, ANNOTATION_VOXEL = 1, 1.5e-7
LABELS_TASK, LABELS_VOXEL = 2, 3e-7
MESH_TASK, MESH_VOXEL, MESH_SURFACE_VOXEL = 2, 1e-7, 1e-3

# Dark field. A sample is a voxel in one view, of both problems together.
STEP_READ_PIXEL, STEP_FIT_PIXEL = 2e-9, 30e-9
PROJECT_SAMPLE, BACKPROJECT_SAMPLE, TRANSPOSE_BYTE = 2.2e-9, 3.5e-9, 2e-9
PEAKS_VOXEL, PEAKS_READ_BYTE = 6e-6, 1e-9
NIFTI_BYTE, TRACT_POINT = 8e-9, 1e-6

# Slides
SLIDE_PIXEL, CELL_PIXEL, DENSITY_CELL = 20e-9, 330e-9, 3e-6

# Sections
REFERENCE_VOXEL = 70e-9
SECTION_IMAGE, SECTION_IMAGE_PIXEL = 0.1, 20e-9
ANCHOR_TASK, ANCHOR_SECTION = 8, 0.25
MAP_ATLAS_BYTE, MAP_PIXEL = 3e-9, 0.4e-6
COUNT_TASK, COUNT_TABLE_BYTE, COUNT_PIXEL, COUNT_POINT = 0.5, 1e-6, 0.3e-6, 20e-6
