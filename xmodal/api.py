"""The public functions, which `xmodal` hands out."""

from xmodal.stages.basis import make_basis
from xmodal.stages.bispectra import load_templates
from xmodal.stages.calibrate import calibrate
from xmodal.stages.estimate import estimate
from xmodal.stages.maps import load_maps
from xmodal.stages.measure import measure
from xmodal.stages.project import project
from xmodal.stages.reconstruct import gaussianity, reconstruct
from xmodal.stages.simulate import simulate
from xmodal.stages.spectra import load_spectra
from xmodal.view.notebook import open_store, run
from xmodal.view.summary import summary
