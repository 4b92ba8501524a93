# For train/fill.py: LearnedInpaint on the images of --data.folder. With --model.solver false, the
# same network without the solver.
seed_everything: 0
trainer:
  max_epochs: 19
  default_root_dir: runs/fill
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  check_val_every_n_epoch: 4
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  crop: 96
  batch_size: 4
  crops_per_epoch: 1800
model:
  learning_rate: 0.003
