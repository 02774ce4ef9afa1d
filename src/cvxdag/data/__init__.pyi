from .dataset import Dataset as Dataset
from .design import Design as Design
from .options import ReadOptions as ReadOptions
from .reader import read as read
from .restore import Restore as Restore
