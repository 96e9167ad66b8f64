"""The short help of the commands that take a config. The parser's own runs to 1,000 lines."""

_PARTS = """\
What to run (later configs and options override earlier ones):
  --config NAME_OR_FILE     a shipped config (see `hamgan list`) or your YAML; may repeat
  --ckpt_path CKPT          {checkpoint}; it holds its own config
  --data.source PATH        your data: a table, a folder of images, or an .npy file
  --trust MODULE            let the checkpoint run the code of this module
"""

_MORE = """\
More:
  --print_config            print the whole config as YAML, to save and edit
  --method.help NAME        the arguments of a class; also --model.help and --data.help
  --help-all                every option, with those of Lightning's Trainer
"""

_FIT = f"""\
usage: hamgan fit --config NAME_OR_FILE [--SECTION.OPTION VALUE ...]

Train a game. The run's files go to runs/NAME/version_N.

{_PARTS.format(checkpoint="resume this checkpoint")}\
  --weights CKPT            start a new run from this checkpoint's weights
  --generator_weights FILE  or from a .pth or .safetensors file; also --discriminator_weights
  --seed_everything N       the seed (default: 0)

The method:
  --method NAME             such as Implicit, Consensus, AlternatingGDA or module.YourClass
  --method.lr LR            the step size: a number, one for each player, or auto
  --method.weight W         Consensus: the weight of the Hamiltonian term
  --method.compile true     compile the step; it needs a C++ compiler

A GAN and its data:
  --model.generator CLASS   module.YourGenerator; likewise --model.discriminator
  --model.loss NAME         nonsaturating, hinge, wasserstein, relativistic, ...
  --model.r1 W              the weight of an R1 penalty
  --data.batch_size N       samples in a batch; most methods read two in a step
  --data.latent_dim N       the size of the generator's input
  --data.image_size N       the side that images are brought to
  --data.conditional true   train on the classes too

The run:
  --trainer.max_steps N     when to stop, counted from the start of the run
  --trainer.accelerator X   cpu or gpu
  --trainer.default_root_dir FOLDER    in place of runs; or a URL, such as s3://bucket/runs
  --quality.every N         steps between scores and pictures of the samples
  --diagnostics.every N     log eigenvalues and rotation, to see why a run fails

{_MORE}
Examples:
  hamgan fit --config wgan
  hamgan fit --config table --data.source customers.xlsx
  hamgan fit --config images --data.source photos/ --data.image_size 32
  hamgan fit --config satgan --method SHGD --method.lr 0.02 --seed_everything 3
  hamgan fit --ckpt_path runs/wgan/version_0/checkpoints/last.ckpt --trainer.max_steps 4000
"""

_VALIDATE = f"""\
usage: hamgan validate --ckpt_path CKPT [--SECTION.OPTION VALUE ...]

Measure a checkpoint, or a config's starting point. It takes the options of `hamgan fit`.

{_PARTS.format(checkpoint="measure this checkpoint")}
{_MORE}
Example:
  hamgan validate --ckpt_path runs/digits/version_0/checkpoints/best.ckpt --quality.count 5000
"""

_CHECK = f"""\
usage: hamgan check --config NAME_OR_FILE [--SECTION.OPTION VALUE ...]

Tell in seconds whether a config will train, and how long it will take. It saves nothing, and
takes the options of `hamgan fit`.

{_PARTS.format(checkpoint="check this checkpoint")}
{_MORE}
Example:
  hamgan check --config images --data.source photos/
"""

SHORT_HELP = {"fit": _FIT, "validate": _VALIDATE, "check": _CHECK}
