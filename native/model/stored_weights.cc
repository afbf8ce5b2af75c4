#include "model/stored_weights.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

#include "core/error.h"

namespace skiplane {
namespace {

// Small enough to stay in cache between the file and its panels.
constexpr size_t kRunBytes = 1 << 20;

void check(const StoredTensor& tensor) {
  const EncodingTraits traits = traitsOf(tensor.encoding);
  require(tensor.rows > 0 && tensor.columns > 0 && tensor.pickedRows() > 0, "a tensor in ", tensor.path, " is empty");
  require(tensor.columns % traits.groupSize == 0 && (traits.isFloat() || !tensor.transposed), "a tensor in ",
          tensor.path, " has rows that are not whole blocks");
  for (int row = 0; tensor.pick && row < tensor.pickedRows(); ++row)
    require(tensor.fileRow(row) >= 0 && tensor.fileRow(row) < tensor.rows, "expected to pick rows below ", tensor.rows);
}

[[noreturn]] void failToRead(const std::string& path) {
  fail(ErrorCode::InvalidArgument, "cannot read ", path, ": ", std::generic_category().message(errno));
}

}  // namespace

class TensorFile::Mapping {
 public:
  explicit Mapping(const TensorFile& file)
      : tensor_(file.tensor_), lead_(tensor_.offset % pageBytes()), bytes_(lead_ + tensor_.rows * tensor_.rowBytes()) {
    memory_ =
        mmap(nullptr, bytes_, PROT_READ, MAP_PRIVATE, file.descriptor_, static_cast<off_t>(tensor_.offset - lead_));
    if (memory_ == MAP_FAILED) failToRead(tensor_.path);
  }
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping() { munmap(memory_, bytes_); }

  bool isInOrder() const { return !tensor_.pick && !tensor_.transposed; }

  // Picked rows, end to end. They are copied to `room` unless the file has them so.
  const uint8_t* rows(int first, int count, std::vector<uint8_t>& room) const {
    const uint8_t* all = static_cast<const uint8_t*>(memory_) + lead_;
    const size_t rowBytes = tensor_.rowBytes();
    if (isInOrder()) return all + first * rowBytes;
    room.resize(count * rowBytes);
    const size_t size = tensor_.transposed ? rowBytes / tensor_.columns : rowBytes;
    for (size_t part = 0; part < rowBytes / size; ++part) {
      for (int row = 0; row < count; ++row)
        std::memcpy(&room[row * rowBytes + part * size],
                    all + (part * tensor_.rows + tensor_.fileRow(first + row)) * size, size);
    }
    return room.data();
  }

  void releaseUpTo(int row) const {
    if (isInOrder()) madvise(memory_, (lead_ + row * tensor_.rowBytes()) / pageBytes() * pageBytes(), MADV_DONTNEED);
  }

 private:
  static size_t pageBytes() { return sysconf(_SC_PAGESIZE); }

  const StoredTensor& tensor_;
  size_t lead_;
  size_t bytes_;
  void* memory_;
};

const std::vector<StoredTensor>& named(const StoredTensors& tensors, const std::string& name) {
  const auto found = tensors.find(name);
  require(found != tensors.end() && !found->second.empty(), "expected a tensor named ", name);
  return found->second;
}

Encoding encodingFor(Encoding stored, std::optional<DType> precision) {
  if (precision == DType::I8) return traitsOf(stored).isFloat() ? Encoding::Q8_0 : stored;
  return !precision ? stored : precision == DType::F32 ? Encoding::F32 : Encoding::BF16;
}

TensorFile::TensorFile(StoredTensor tensor) : tensor_(std::move(tensor)) {
  check(tensor_);
  descriptor_ = open(tensor_.path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (descriptor_ < 0) failToRead(tensor_.path);
  struct stat facts = {};
  const uint64_t size = fstat(descriptor_, &facts) == 0 && S_ISREG(facts.st_mode) ? facts.st_size : 0;
  if (tensor_.offset <= size && (size - tensor_.offset) / tensor_.rowBytes() >= static_cast<uint64_t>(tensor_.rows))
    return;
  close(descriptor_);
  fail(ErrorCode::InvalidArgument, tensor_.path, " ends before one of its tensors does");
}

TensorFile::~TensorFile() { close(descriptor_); }

void TensorFile::readRow(int row, float* values) const {
  std::vector<uint8_t> bytes(tensor_.rowBytes());
  const auto start = static_cast<off_t>(tensor_.offset + tensor_.fileRow(row) * bytes.size());
  require(pread(descriptor_, bytes.data(), bytes.size(), start) == static_cast<ssize_t>(bytes.size()), "cannot read ",
          tensor_.path, ", which must stay as it is while the model is open");
  decodeRow(tensor_.encoding, bytes.data(), tensor_.columns, values);
}

std::vector<float> TensorFile::readValues() const {
  std::vector<uint8_t> room;
  const size_t count = static_cast<size_t>(tensor_.pickedRows()) * tensor_.columns;
  require(count <= INT32_MAX, "a tensor in ", tensor_.path, " is too large to read whole");
  std::vector<float> values(count);
  decodeRow(tensor_.encoding, Mapping(*this).rows(0, tensor_.pickedRows(), room), static_cast<int>(count),
            values.data());
  for (float& value : values) value += tensor_.plusOne ? 1 : 0;
  return values;
}

EncodedRows TensorFile::pack(Device& device, Encoding encoding) const {
  const int rows = tensor_.pickedRows();
  const int columns = tensor_.columns;
  const size_t rowBytes = storedRowBytes(encoding, columns);
  const int run = static_cast<int>(std::min<size_t>(rows, roundUp<size_t>(ceilDiv(kRunBytes, rowBytes), kPackedRows)));
  const auto memory = device.arena().take(packedBytesOf(encoding, rows, columns));
  const auto staging = device.arena().take(run * rowBytes);
  const Mapping mapping(*this);
  std::vector<uint8_t> gathered;
  std::vector<uint8_t> converted(encoding == tensor_.encoding ? 0 : run * rowBytes);
  std::vector<float> values(columns);
  for (int first = 0; first < rows; first += run) {
    const int count = std::min(run, rows - first);
    const uint8_t* stored = mapping.rows(first, count, gathered);
    for (int row = 0; !converted.empty() && row < count; ++row) {
      decodeRow(tensor_.encoding, stored + row * tensor_.rowBytes(), columns, values.data());
      encodeRow(encoding, values.data(), columns, &converted[row * rowBytes]);
    }
    device.backend().upload(staging.get(), converted.empty() ? stored : converted.data(), count * rowBytes);
    device.run(PackEncoded{{staging.get(), count, columns, encoding},
                           static_cast<char*>(memory.get()) + packedBytesOf(encoding, first, columns)});
    mapping.releaseUpTo(first + count);
  }
  return {memory, {memory.get(), rows, columns, encoding}};
}

size_t loadParameter(Device& device, Parameter& parameter, const std::vector<StoredTensor>& pieces,
                     std::optional<DType> precision, Use use) {
  const ParameterInfo& info = parameter.info();
  const bool isVector = info.kind == ParameterKind::Vector;
  const int rows = isVector ? info.columns : info.rows;
  const int columns = isVector ? 1 : info.columns;
  int64_t found = 0;
  for (const StoredTensor& piece : pieces) found += piece.columns == columns ? piece.pickedRows() : rows + 1;
  require(found == rows, "expected ", info.name, " to have ", rows, " rows of ", columns);

  size_t bytes = 0;
  for (const StoredTensor& piece : pieces) {
    const TensorFile file(piece);
    if (info.kind != ParameterKind::Matrix || use != Use::Inference) {
      const std::vector<float> values = file.readValues();
      device.backend().upload(parameter.edit().data<char>() + bytes, values.data(), values.size() * sizeof(float));
      bytes += values.size() * sizeof(float);
    } else {
      const Encoding encoding = encodingFor(piece.encoding, precision);
      parameter.encoded.push_back(file.pack(device, encoding));
      bytes += packedBytesOf(encoding, piece.pickedRows(), columns);
    }
  }
  parameter.isFrozen = use == Use::Frozen;
  const auto isRounded = [](const StoredTensor& piece) { return piece.encoding == Encoding::BF16; };
  if (parameter.isFrozen && info.kind == ParameterKind::Matrix && precision == DType::BF16 &&
      std::all_of(pieces.begin(), pieces.end(), isRounded))
    parameter.keepOnlyRounded();
  return bytes;
}

size_t loadParameters(Parameters& parameters, const StoredTensors& tensors, std::optional<DType> precision,
                      const std::atomic<bool>& cancelled, Use use) {
  size_t bytes = 0;
  for (Parameter& parameter : parameters) {
    if (cancelled) fail(ErrorCode::Aborted, "the call was aborted");
    const auto& pieces = named(tensors, parameter.info().name);
    bytes += loadParameter(parameters.device(), parameter, pieces, precision, use);
  }
  return bytes;
}

}  // namespace skiplane
