# For train/dust.py: the dust detector, on the photographs of --data.folder.
seed_everything: 0
trainer:
  max_epochs: 30
  default_root_dir: runs/dust
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  check_val_every_n_epoch: 5
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
data:
  crop: 96
  batch_size: 8
  crops_per_epoch: 8000
model:
  replayed: 1
  learning_rate: 0.015
