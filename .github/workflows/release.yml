# This workflow has been linted, but it has not yet run on GitHub. See docs/releasing.md.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

defaults:
  run:
    # Naming the shell turns on pipefail.
    shell: bash

jobs:
  version:
    name: Check the tag
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Compare the tag with the crate's version
        run: |
          version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
          if [[ $GITHUB_REF_NAME != "v$version" ]]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but Cargo.toml has the version $version."
            exit 1
          fi
      - name: Check that the image has somewhere to go
        if: vars.REGISTRY == ''
        run: |
          echo "::error::Set the repository variable REGISTRY to the host of a container registry."
          exit 1

  test:
    name: Test
    needs: version
    uses: ./.github/workflows/test.yml

  # Tuning runs the binary, so each architecture is built on a machine of its own kind.
  binary:
    name: Build for ${{ matrix.platform }}
    needs: version
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, platform: amd64 }
          - { runner: ubuntu-24.04-arm, platform: arm64 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Build the tuned binary in the Dockerfile's first stage
        run: docker buildx build --target ready --output ready .
      - name: Build the image from that binary, and start it
        run: |
          docker buildx build --build-context ready=ready --load --tag reftoken .
          docker run --rm --read-only --cap-drop all --network none reftoken --version |
            grep -Fx "reftoken ${GITHUB_REF_NAME#v}"
      - name: Pack the binary
        run: |
          mkdir dist
          tar -czf "dist/reftoken-${GITHUB_REF_NAME#v}-linux-$(uname -m).tar.gz" \
            --owner 0 --group 0 LICENSE README.md -C ready reftoken
      - uses: actions/upload-artifact@v7
        with:
          name: dist-${{ matrix.platform }}
          path: dist
          if-no-files-found: error
      - uses: actions/upload-artifact@v7
        with:
          name: ready-${{ matrix.platform }}
          path: ready
          if-no-files-found: error

  charts-and-sbom:
    name: Pack the charts and list the dependencies
    needs: version
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Pack the charts
        run: helm package --destination dist helm/reftoken helm/reftoken/charts/reftoken-sidecar
      - name: Install the Rust that Cargo.toml names
        run: |
          rust=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$rust" --profile minimal
          rustup default "$rust"
      - name: Write an SBOM for each binary
        run: |
          cargo install --locked cargo-cyclonedx@0.5.10
          cargo fetch --locked
          for machine in x86_64 aarch64; do
            cargo cyclonedx --format json --spec-version 1.5 --target "$machine-unknown-linux-gnu"
            mv reftoken.cdx.json "dist/reftoken-${GITHUB_REF_NAME#v}-linux-$machine.cdx.json"
          done
      - uses: actions/upload-artifact@v7
        with:
          name: dist-charts-and-sbom
          path: dist
          if-no-files-found: error

  publish:
    name: Push the image and draft the release
    needs: [test, binary, charts-and-sbom]
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    permissions:
      contents: write # This drafts the release.
      packages: write # This pushes the image.
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v8
        with:
          pattern: dist-*
          path: dist
          merge-multiple: true
      - uses: actions/download-artifact@v8
        with:
          pattern: ready-*
      - name: Write the checksums
        working-directory: dist
        run: |
          files=(*)
          sha256sum -- "${files[@]}" >SHA256SUMS
      # The last stage runs no command, so one machine builds it for both architectures.
      - name: Push the image
        env:
          REGISTRY_USER: ${{ vars.REGISTRY_USER || github.actor }}
          TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
          REGISTRY: ${{ vars.REGISTRY }}
          REPOSITORY: ${{ github.repository }}
          SOURCE: ${{ github.server_url }}/${{ github.repository }}
        run: |
          version=${GITHUB_REF_NAME#v}
          image=$REGISTRY/${REPOSITORY,,}:$version
          docker login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$TOKEN"
          for platform in amd64 arm64; do
            docker buildx build --platform "linux/$platform" --build-context "ready=ready-$platform" \
              --label "org.opencontainers.image.source=$SOURCE" \
              --label "org.opencontainers.image.revision=$GITHUB_SHA" \
              --label "org.opencontainers.image.version=$version" \
              --tag "$image-$platform" --push .
          done
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes dist/*
