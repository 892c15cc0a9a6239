"""Every use of the parts of JAX, XLA and Equinox that are undocumented or may change.

Nothing here imports from the rest of dujax, and the linter bans those parts everywhere else.

| To | See |
|---|---|
| Allow for versions of JAX | `versions` |
| Allow for the caller's transformations | `tracers`, `promotion`, `sharding`, `varying` |
| Key a trace by a setting | `contexts` |
| Read a traced program | `captured`, `structure`, `rules`, `digests`, `marks` |
| Hide work in a primitive | `sealed`, `deferred`, `primitives` |
| Lay out a batch | `layouts`, `batches`, `kernels`, `cluster` |
| Compile, and keep what is compiled | `compiled`, `compiler`, `constants`, `haste`, `serialized` |
| Use Equinox's errors and statuses | `errors`, `enumerations` |
"""

from . import contexts as contexts
from .captured import Captured as Captured
from .captured import capture as capture
from .compiled import call as call
from .compiled import call_alone as call_alone
from .compiled import prepare_alone as prepare_alone
from .compiled import started as started
from .compiled import strongly_typed as strongly_typed
from .compiled import without_debugging as without_debugging
from .haste import in_haste as in_haste
from .marks import Mark as Mark
from .marks import marked as marked
from .marks import output_marks as output_marks
