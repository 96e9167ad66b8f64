from . import metrics as metrics
from .data.bilinear import BilinearDataModule as BilinearDataModule
from .data.draw import Draw as Draw
from .data.gan import GANDataModule as GANDataModule
from .data.gaussian import GaussianDataModule as GaussianDataModule
from .data.module import FiniteSumDataModule as FiniteSumDataModule
from .data.module import GameDataModule as GameDataModule
from .data.spec import DataSpec as DataSpec
from .errors import DivergedError as DivergedError
from .errors import InputError as InputError
from .field import Field as Field
from .games.base import Game as Game
from .games.bilinear import Bilinear as Bilinear
from .games.bilinear import SufficientlyBilinear as SufficientlyBilinear
from .games.gan import GAN as GAN
from .games.gaussian import GaussianGAN as GaussianGAN
from .methods.base import Method as Method
from .methods.consensus import Consensus as Consensus
from .methods.consensus import VRConsensus as VRConsensus
from .methods.lsvrhg import LSVRHG as LSVRHG
from .methods.rule import Event as Event
from .methods.schedules import DecreasingLR as DecreasingLR
from .methods.sgda import SGDA as SGDA
from .methods.shgd import HGD as HGD
from .methods.shgd import SHGD as SHGD
from .methods.svre import SVRE as SVRE
from .monitors.convergence import ConvergenceMonitor as ConvergenceMonitor
from .monitors.quality import QualityMonitor as QualityMonitor
from .networks import DCGANDiscriminator as DCGANDiscriminator
from .networks import DCGANGenerator as DCGANGenerator
from .networks import MLPDiscriminator as MLPDiscriminator
from .networks import MLPGenerator as MLPGenerator
from .networks import ResNetDiscriminator as ResNetDiscriminator
from .networks import ResNetGenerator as ResNetGenerator
from .networks import SizedNetwork as SizedNetwork

__version__: str
__all__: list[str]
